// The `inspect` command, which reports how a URL is cached.
import { explain } from '../observe/reasons';
import { print, type Command } from './command';
import {
  cacheStatusOf,
  get,
  REQUEST_DETAILS,
  REQUEST_OPTIONS,
  requestSettings,
  requireHttpUrl,
  type Reply,
} from './http-client';
import { setTimeout as sleep } from 'node:timers/promises';

// A page is stored just after it has been sent, and the second request may reach another process.
const PAUSE = 150;

function conclusion(first: Reply, second: Reply): string[] {
  const status = cacheStatusOf(second);
  if (!status) {
    return [
      'Not cached by cachepage: the response has no Cache-Status from it.',
      'Check that the cache is mounted ahead of this route, and that no proxy removes the header.',
    ];
  }
  if (status.hit) {
    const how = cacheStatusOf(first)?.hit
      ? 'both requests were hits'
      : 'the first request stored it, and the second was a hit';
    if (status.detail === 'front-door') return [`Cached: ${how}, answered by the front door.`];
    return [
      `Cached: ${how}${status.text.includes('ttl=') ? `, though past its lifetime (${status.detail})` : ''}.`,
    ];
  }
  const reason = explain(status.detail ?? '');
  if (reason) return [`Not cached (${status.detail}). ${reason.meaning}`, `What to do: ${reason.advice}`];
  if (status.validated)
    return ['Cached, but checked with the handler on each request: it is no-cache or has no lifetime.'];
  return [
    'Not cached: the page could be kept, but the second request did not find it.',
    'It may have reached another process with a memory cache of its own, the store may be dummy:// or failing, ' +
      'or the body may be too large or cut short. Run the app with DEBUG=cachepage to see which.',
  ];
}

export const inspect: Command = {
  usage: 'inspect URL [--header "Name: value"]',
  summary: 'Request a page twice, and say whether and why it was cached.',
  details: REQUEST_DETAILS,
  options: REQUEST_OPTIONS,
  operands: [1, 1],
  async run(invocation) {
    const url = requireHttpUrl(invocation.operands[0] ?? '', 'the page');
    const settings = requestSettings(invocation);
    const first = await get(url, settings);
    const second = await sleep(PAUSE).then(() => get(url, settings));
    for (const [index, reply] of [first, second].entries()) {
      const status = cacheStatusOf(reply)?.text ?? 'no Cache-Status';
      print(`Request ${index + 1}: ${reply.status} in ${reply.milliseconds.toFixed(0)} ms, ${status}`);
    }
    for (const name of ['Cache-Control', 'Age', 'Vary', 'Location']) {
      const value = second.headers[name.toLowerCase()];
      if (value !== undefined) print(`${name}: ${String(value)}`);
    }
    print(`\n${conclusion(first, second).join('\n')}`);
    return true;
  },
};
