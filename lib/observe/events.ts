// The diagnostics channels and the debug log.
import { channel, type Channel } from 'node:diagnostics_channel';
import createDebug from 'debug';

/** Explains each decision when `DEBUG=cachepage` is set. */
export const debug = createDebug('cachepage');

export const channels: Record<'request' | 'store' | 'expire' | 'error' | 'mismatch', Channel> = {
  request: channel('cachepage:request'),
  store: channel('cachepage:store'),
  expire: channel('cachepage:expire'),
  mismatch: channel('cachepage:mismatch'),
  error: channel('cachepage:error'),
};
