import { cacheMiddleware } from 'cachepage';
import { gives, runCase } from '../../../support/protocol-cases';

const from = (address) => ({ 'x-forwarded-for': address });

test.each([
  ['HTTP/1', 'req.socket', (req) => req.socket],
  ['HTTP/2', 'req.socket', (req) => req.socket],
  ['HTTP/2', 'req.connection', (req) => req.connection],
  ['HTTP/2', 'res.socket', (req, res) => res.socket],
  ['HTTP/2', 'res.connection', (req, res) => res.connection],
  ['HTTP/2', 'req.stream.session.socket', (req) => req.stream.session.socket],
])('on %s, a page that reads the address from %s is kept for that client alone', (protocol, _, socketOf) =>
  runCase(protocol, async (serve) => {
    const app = await serve(cacheMiddleware({ autoVary: true }), (req, res, n) =>
      res.end(`${n} ${socketOf(req, res).remoteAddress}`),
    );
    const { headers } = await gives(app.get(from('a')), '1 127.0.0.1', /miss/);
    expect(headers['cache-control']).toContain('private');
    await gives(app.get(from('b')), '2 127.0.0.1', /miss/);
    await gives(app.get(from('a')), '1 127.0.0.1', /hit/);
  }),
);

test('on HTTP/2, the authority and the scheme choose the page, and other uses of the socket do not', () =>
  runCase('HTTP/2', async (serve) => {
    const app = await serve(cacheMiddleware({ autoVary: true }), (req, res) =>
      res.end(`${req.scheme}://${req.authority} ${req.socket === res.socket && !req.socket.destroyed}`),
    );
    await gives(app.get({ host: 'a.test' }), 'http://a.test true', /miss/);
    await gives(app.get({ host: 'b.test' }), 'http://b.test true', /miss/);
    await gives(app.get({ host: 'a.test', ':scheme': 'https' }), 'https://a.test true', /miss/);
    await gives(app.get({ host: 'a.test', ...from('b') }), 'http://a.test true', /hit/);
  }));
