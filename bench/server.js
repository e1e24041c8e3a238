// One contender, in a process of its own.
const http = require('node:http');
const { createRequire } = require('node:module');
const path = require('node:path');
const { gzipSync } = require('node:zlib');
const compression = require('compression');
const express = require('express');
const { pageFor } = require('./pages');

const { contender, workload, stores } = JSON.parse(process.argv[2]);
const peer = createRequire(path.join(__dirname, 'peers/package.json'));
const compressing = workload.gzip ? [compression()] : [];
let renders = 0;

function render(req, res) {
  renders++;
  if (workload.vary) res.vary('Accept-Language');
  res.send(pageFor(workload, req.url, req.headers['accept-language']));
}

function readyBytes() {
  const body = workload.gzip ? gzipSync(pageFor(workload, '/page')) : Buffer.from(pageFor(workload, '/page'));
  const headers = { 'Content-Type': 'text/html; charset=utf-8', 'Content-Length': body.length };
  if (workload.gzip) headers['Content-Encoding'] = 'gzip';
  return (req, res) => res.writeHead(200, headers).end(body);
}

const site = (...middleware) =>
  middleware.reduce((app, each) => app.use(each), express()).get('/:page', render);

function ours(config = 'locmem://', frontDoor = false) {
  const { configureCaches, fetchFromCache, updateCache, withFrontDoor } = require('cachepage');
  configureCaches({ default: config });
  const app = site(updateCache({ timeout: '1h', frontDoor }), ...compressing, fetchFromCache());
  return frontDoor ? withFrontDoor(app) : app;
}

// The peers ignore Vary, so they are told the key that it stands for.
const language = (req) => req.headers['accept-language'];
const apicache = () =>
  peer('apicache')
    .options(workload.vary ? { appendKey: language } : {})
    .middleware('1 hour');
const apicachePlus = (options) =>
  peer('apicache-plus').options({ ...options, ...(workload.vary && { append: language }) })('1 hour');
const routeCache = () =>
  peer('route-cache').cacheSeconds(3600, workload.vary && ((req) => req.url + language(req)));

const CONTENDERS = {
  'bare node:http': readyBytes,
  'bare Express': () => express().use(readyBytes()),
  'no cache': () => site(...compressing),
  Varnish: () => site(...compressing),
  apicache: () => site(...compressing, apicache()),
  'apicache, ahead of compression': () => site(apicache(), ...compressing),
  'apicache-plus': () => site(...compressing, apicachePlus()),
  'apicache-plus, Redis': () => site(apicachePlus({ redisClient: new (peer('ioredis'))(stores.redis) })),
  'route-cache': () => site(...compressing, routeCache()),
  cachepage: () => ours(),
  'cachepage, front door': () => ours('locmem://', true),
  'cachepage, Redis': () => ours(stores.redis),
  'cachepage, memcached': () => ours(stores.memcached),
  'cachepage, Redis and near': () => ours({ backend: stores.redis, near: {} }),
};

// Its connections have to outlast the other contenders' turns.
const server = http.createServer(
  { keepAliveTimeout: contender === 'Varnish' ? 600_000 : 5000 },
  CONTENDERS[contender](),
);
server.listen(0, '127.0.0.1', () => process.send(server.address().port));
process.on('message', () => process.send(renders)).on('disconnect', () => process.exit());
