import { once } from 'node:events';
import http from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import zlib from 'node:zlib';
import express from 'express';
import { until } from './servers';

export { sleep, until };

const running = [];

afterEach(() => {
  for (const server of running.splice(0)) server.close().closeAllConnections();
});

const DECODERS = { gzip: zlib.gunzipSync, br: zlib.brotliDecompressSync, deflate: zlib.inflateSync };

/** Sends exactly the headers given, and keeps the bytes as they came. */
export function send(port, method, path, headers = {}, body = undefined) {
  const req = http.request({ host: '127.0.0.1', port, method, path, headers, agent: false });
  const reply = once(req, 'response').then(async ([res]) => {
    const raw = Buffer.concat(await res.toArray());
    const bytes = raw.length > 0 ? (DECODERS[res.headers['content-encoding']]?.(raw) ?? raw) : raw;
    const cache = res.headers['cache-status']?.replace(/^cachepage; /, '');
    const { statusCode: status, statusMessage, rawHeaders } = res;
    return {
      status,
      statusMessage,
      headers: res.headers,
      rawHeaders,
      raw,
      bytes,
      text: String(bytes),
      cache,
    };
  });
  req.on('error', () => {}).end(body);
  return Object.assign(reply, { abort: () => (reply.catch(() => {}), req.destroy()) });
}

/** Starts a listener or a server on loopback until the test ends. */
export async function serve(app) {
  const server = typeof app === 'function' ? http.createServer(app) : app;
  running.push(server.listen({ port: 0, host: '127.0.0.1', backlog: 2048 }));
  await once(server, 'listening');
  const { port } = server.address();
  return {
    port,
    server,
    url: `http://127.0.0.1:${port}`,
    get: (path = '/', headers = {}) => send(port, 'GET', path, headers),
    send: (method, path = '/', headers = {}, body = undefined) => send(port, method, path, headers, body),
  };
}

/** An Express app with this middleware, and a handler for all paths that counts its renders. */
export async function site(middleware, handler = (req, res, n) => res.send(`render ${n}`)) {
  const app = express().set('env', 'test');
  const state = { app, renders: 0 };
  app.use(middleware, (req, res) => handler(req, res, ++state.renders));
  return Object.assign(state, await serve(app));
}

/** A handler that sends its number with these headers. */
export const withHeaders =
  (headers, status = 200) =>
  (req, res, n) =>
    res.status(status).set(headers).send(`render ${n}`);

/** Middleware that runs `work` before the next. */
export const doing = (work) => (req, res, next) => {
  work(req, res);
  next();
};

/** Stops the clock, and gives a function that moves it on by some seconds. */
export function stopClock(start = Math.floor(Date.now() / 1000) * 1000) {
  let now = start;
  jest.spyOn(Date, 'now').mockImplementation(() => now);
  return (seconds) => void (now += seconds * 1000);
}

/** A promise that the test resolves. */
export function gate() {
  let open;
  const opened = new Promise((resolve) => (open = resolve));
  return Object.assign(opened, { open });
}

export const times = (count, make) => Promise.all(Array.from({ length: count }, (_, index) => make(index)));

export const cookiesOf = (reply) => reply.headers['set-cookie'].map((line) => line.split(';')[0]).join('; ');

export const maxAgeOf = (reply) => Number(/\bmax-age=(\d+)/.exec(reply.headers['cache-control'])?.[1]);
