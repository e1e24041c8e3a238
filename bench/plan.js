const PEERS = ['apicache', 'apicache-plus', 'route-cache'];
const OURS = ['cachepage', 'cachepage, front door'];
const BARE = ['bare node:http', 'bare Express'];

const WORKLOADS = {
  '2 KB': {
    size: 2048,
    contenders: ['no cache', ...PEERS, 'bare Express', ...OURS, 'bare node:http', 'Varnish'],
  },
  '100 KB, gzip': {
    size: 102_400,
    gzip: true,
    headers: { 'accept-encoding': 'gzip' },
    contenders: [...BARE, 'no cache', ...PEERS, 'apicache, ahead of compression', ...OURS, 'Varnish'],
  },
  'Vary, 4 languages': {
    size: 2048,
    mix: 'vary',
    vary: true,
    contenders: ['no cache', ...PEERS, ...OURS, 'Varnish'],
  },
  'Zipf, 10,000 URLs': { size: 2048, mix: 'zipf', contenders: ['no cache', ...PEERS, ...OURS, 'Varnish'] },
  'remote stores, 2 KB': {
    size: 2048,
    contenders: [
      'cachepage, memcached',
      'cachepage, Redis',
      'cachepage',
      'cachepage, Redis and near',
      'apicache-plus, Redis',
    ],
  },
  'all misses': {
    size: 2048,
    mix: 'distinct',
    renders: true,
    contenders: ['cachepage', 'no cache', ...PEERS],
  },
  'all bypasses': {
    size: 2048,
    headers: { cookie: 'sid=s3cr3t' },
    renders: true,
    contenders: ['cachepage', 'no cache'],
  },
};

/** Workload, contender, what it is measured against (the fastest, if several), and the least ratio. */
const TARGETS = [
  ['2 KB', 'cachepage', ['bare Express'], 0.9],
  ['2 KB', 'cachepage', ['apicache'], 1],
  ['100 KB, gzip', 'cachepage', ['apicache'], 10],
  ['100 KB, gzip', 'cachepage', ['apicache, ahead of compression'], 1],
  ['2 KB', 'cachepage, front door', ['bare node:http'], 0.85],
  ['2 KB', 'cachepage, front door', PEERS, 5],
  ['remote stores, 2 KB', 'cachepage, Redis', ['cachepage'], 0.7],
  ['remote stores, 2 KB', 'cachepage, memcached', ['cachepage'], 0.7],
  ['remote stores, 2 KB', 'cachepage, Redis', ['apicache-plus, Redis'], 2],
  ['remote stores, 2 KB', 'cachepage, memcached', ['apicache-plus, Redis'], 2],
  ['remote stores, 2 KB', 'cachepage, Redis and near', ['cachepage'], 0.9],
  ['all misses', 'cachepage', ['no cache'], 0.75],
  ['all bypasses', 'cachepage', ['no cache'], 0.9],
];

module.exports = { TARGETS, WORKLOADS };
