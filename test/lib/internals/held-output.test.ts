import { once } from 'node:events';
import { cacheMiddleware, hole } from 'cachepage';
import { override } from '../../../lib/internals/held-output';
import { doing, site } from '../../support/http';
import { describeStores } from '../../support/stores';

describeStores(['file'], (store) => {
  test('the connection closes after a write that waited for a hole, and then for its expiry', async () => {
    let closed;
    const layer = cacheMiddleware({ cache: store.open(), holes: { who: async () => 'ann' } });
    const app = await site(layer, (req, res) => {
      closed = once(req.socket, 'close').then(() => req.socket);
      res.send(`hi ${hole(res, 'who')}`);
    });
    expect((await app.send('POST')).text).toBe('hi ann');
    const socket = await closed;
    expect(['end', 'destroy'].filter((name) => Object.hasOwn(socket, name))).toEqual([]);
  });

  test.each([
    ['write', 'a'],
    ['end', 'a'],
    ['write', Buffer.from('a')],
    ['end', Buffer.from('a')],
  ])('%s(%p) throws at an unknown encoding while a write waits for its expiry', async (method, chunk) => {
    const app = await site(cacheMiddleware({ cache: store.open() }), (req, res) => {
      try {
        res[method](chunk, 'bad-encoding');
      } catch (error) {
        res.end(error.code);
      }
    });
    expect((await app.send('POST')).text).toBe('ERR_UNKNOWN_ENCODING');
  });

  test('a write that waits for its expiry takes bytes as a stream forwards them', async () => {
    const layer = cacheMiddleware({ cache: store.open() });
    const app = await site(layer, (req, res) => res.end(Buffer.from('a'), 'buffer'));
    expect((await app.send('POST')).text).toBe('a');
  });

  test.each(['GET', 'POST'])(
    'the waiting chunks of a %s pass a guard against late writes',
    async (method) => {
      const guard = doing((req, res) => {
        const write = res.write.bind(res);
        res.write = (...args) => !res.writableEnded && write(...args);
      });
      let looksEnded;
      const layer = cacheMiddleware({ cache: store.open(), holes: { who: async () => 'ann' } });
      const app = await site([guard, layer], (req, res) => {
        res.write(hole(res, 'who'));
        res.write('|');
        looksEnded = res.end('end').writableEnded;
      });
      expect([(await app.send(method)).text, looksEnded]).toEqual(['ann|end', true]);
    },
  );
});

test.each([
  [0, 1, 'second'],
  [1, 0, 'first'],
])('overrides may end in the order %i, %i', (one, other, between) => {
  const target = { name: 'real' };
  const undos = ['first', 'second'].map((name) => override(target, { name, added: true }));
  undos[one]();
  expect([target.name, target.added]).toEqual([between, true]);
  undos[other]();
  expect([target.name, 'added' in target]).toEqual(['real', false]);
});
