// Express's prototypes are set early for speed, which no app may notice.
import { once } from 'node:events';
import { connect } from 'node:net';
import express from 'express';
import { cachePage } from 'cachepage';
import { serve } from '../../support/http';

async function statusFor(port, head) {
  const socket = connect(port, '127.0.0.1');
  socket.write(`GET / HTTP/1.1\r\n${head}\r\n`);
  const [reply] = await once(socket, 'data');
  socket.destroy();
  return Number(String(reply).split(' ')[1]);
}

test.each([
  ['end', '', 400],
  ['end', 'Host: a\r\nExpect: x\r\n', 417],
  ['setHeader', 'Host: a\r\n', 200],
])('an app that replaces %s, and needs its locals there, is unharmed by %j', async (method, head, status) => {
  const app = express().get('/', cachePage(60), (req, res) => res.send('page'));
  const original = app.response[method];
  app.response[method] = function (...args) {
    this.locals.calls = method;
    return original.apply(this, args);
  };
  expect(await statusFor((await serve(app)).port, head)).toBe(status);
});
