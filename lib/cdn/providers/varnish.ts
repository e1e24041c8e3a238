// Purges Varnish through the ban that varnish.vcl defines.
import { labelList, type Dialect, type Provider } from '../provider';
import type { CdnUrl } from '../url';
import { refusal, request } from './request';

const DEFAULT_PORT = 6081;

const DIALECT: Dialect = {
  labelHeader: 'Cachepage-Labels',
  // Varnish fails a response with a header line above 8 KiB.
  formatLabels: labelList(' ', 8000),
  lifetimeHeader: 'Surrogate-Control',
};

function adviceFor(status: number): string {
  return status === 403
    ? 'varnish.vcl takes purges only from the addresses in its acl'
    : 'see that its VCL includes cachepage/varnish.vcl';
}

export function varnish(url: CdnUrl): Provider {
  url.allowSettings([]);
  const address = url.address(DEFAULT_PORT);
  const endpoint = url.endpoint(`http://${address}`);
  return {
    name: `varnish://${address}`,
    dialect: DIALECT,
    batchSize: 100,
    deadline: url.deadline(),
    async purge(labels, signal) {
      const headers = { 'Cachepage-Purge': labels.join('|') };
      const answer = await request(`${endpoint}/`, { method: 'PURGE', headers, signal });
      // Without our VCL the request goes on to the app, which may well answer 200.
      if (answer.status !== 200 || !answer.headers.has('cachepage-purged'))
        throw refusal(answer, adviceFor(answer.status));
    },
  };
}
