// The dashboard's section on CDNs. It stays hidden unless a cache has one.
import { table } from './table';

export const CDN_SECTION = `<div id="cdn-section" hidden>${table('cdns', 'CDNs', ['CDN', 'State', 'Purges', 'Labels', 'Failures', 'Queued', 'Last error'])}
</div>`;

/** Runs in the browser, with the helpers of the main script. */
export const CDN_SCRIPT = `
function showCdns(cdns) {
  byId('cdn-section').hidden = cdns.length === 0;
  fill('cdns', cdns.map((cdn) => [
    cdn.name, !cdn.healthy ? ['Failing', 'bad'] : cdn.purges > 0 ? ['Up', 'good'] : 'Not tried yet',
    ...[cdn.purges, cdn.labels, cdn.failures, cdn.queued].map(number), cdn.lastError ?? '–',
  ]), '');
}
`;
