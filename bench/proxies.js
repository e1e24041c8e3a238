// Varnish and nginx, each as a cache in front of an app, on one core.
const fs = require('node:fs');
const os = require('node:os');
const path = require('node:path');
const { Daemon, accepts, findProgram, freePort, tempDir } = require('../test/support/servers');

function varnish(port, origin, dir) {
  const addresses = ['-a', `127.0.0.1:${port}`, '-b', `127.0.0.1:${origin}`];
  return [findProgram('varnishd'), '-F', '-j', 'none', '-n', dir, '-T', 'none', '-t', '3600', ...addresses];
}

function nginx(port, origin, dir, tuning = '') {
  const folders = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'];
  const config = `
    daemon off;
    ${process.getuid() === 0 ? `user ${os.userInfo().username};` : ''}
    worker_processes 1;
    worker_rlimit_nofile 20000;
    pid nginx.pid;
    events {}
    http {
      access_log off;
      keepalive_requests 100000000;
      ${tuning}
      ${folders.map((name) => `${name}_temp_path ${name};`).join(' ')}
      proxy_cache_path pages keys_zone=pages:16m inactive=1h use_temp_path=off;
      upstream app { server 127.0.0.1:${origin}; keepalive 32; }
      server {
        listen 127.0.0.1:${port};
        location / {
          proxy_pass http://app;
          proxy_http_version 1.1;
          proxy_set_header Connection "";
          proxy_cache pages;
          proxy_cache_valid 200 1h;
        }
      }
    }`;
  fs.writeFileSync(path.join(dir, 'nginx.conf'), config);
  return [findProgram('nginx'), '-p', dir, '-c', 'nginx.conf', '-e', 'error.log'];
}

const PROXIES = {
  Varnish: varnish,
  nginx,
  'nginx, open_file_cache': (...args) => nginx(...args, 'open_file_cache max=15000 inactive=10m;'),
};

async function startProxy(name, origin, core) {
  const [port, dir] = [await freePort(), tempDir()];
  const args = ['-c', core, ...PROXIES[name](port, origin, dir)];
  const ready = () => accepts({ host: '127.0.0.1', port });
  return new Daemon({ program: 'taskset', args, ready, port, dir }).start();
}

module.exports = { PROXIES, startProxy };
