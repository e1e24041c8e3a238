// The diagnostics channels and the debug log.
import { channel, type Channel } from 'node:diagnostics_channel';
import createDebug from 'debug';

/** Explains each decision when `DEBUG=cachepage` is set. */
export const debug = createDebug('cachepage');

/** Marks our subscribers to Node's channels, in any copy of the package, to tell them from a tracing tool's. */
export const OWN_SUBSCRIBER = Symbol.for('cachepage.subscriber');

export const channels: Record<'request' | 'store' | 'expire' | 'error' | 'mismatch', Channel> = {
  request: channel('cachepage:request'),
  store: channel('cachepage:store'),
  expire: channel('cachepage:expire'),
  mismatch: channel('cachepage:mismatch'),
  error: channel('cachepage:error'),
};
