import request from 'supertest';
import { serve } from '../support/http';
import { runNode } from '../support/processes';

test.each(['site-wide', 'at-the-definition', 'in-the-router-table', 'connect'])(
  '%s caches its page',
  async (name) => {
    const { server } = await serve(require(`../../examples/${name}`));
    const { text } = await request(server).get('/').expect('Cache-Status', 'cachepage; fwd=uri-miss');
    await request(server).get('/').expect('Cache-Status', 'cachepage; hit').expect(200, text);
  },
);

test('the custom backend passes the contract, under node:test', async () => {
  const { code, stdout } = await runNode([
    '--test',
    '--test-reporter=tap',
    'examples/custom-backend.test.js',
  ]);
  expect([code, stdout.match(/^\s*ok \d+ /gm).length > 10]).toEqual([0, true]);
});
