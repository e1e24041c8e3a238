// Makes the gzip and Brotli copies of a page.
import { promisify } from 'node:util';
import { brotliCompress, constants, gzip } from 'node:zlib';
import { noop } from '../../common/async';
import { ownCopy } from '../../common/bytes';
import type { Page } from '../model/page';

const toGzip = promisify(gzip);
const toBrotli = promisify(brotliCompress);

// Brotli's default of 11 takes a hundred times as long, while equal requests wait.
const BROTLI_QUALITY = 5;

// Below this, the headers that compression adds outweigh what it saves.
export const MIN_COMPRESSED_SIZE = 1024;

/** Gives a page its encoded copies, in the thread pool, if it is to have any. If that fails, it goes without. */
export function withCopies(page: Page): Promise<void> | undefined {
  const { body, policy, copies } = page;
  if (!policy.compress || copies || body.length < MIN_COMPRESSED_SIZE) return undefined;
  const params = {
    [constants.BROTLI_PARAM_QUALITY]: BROTLI_QUALITY,
    [constants.BROTLI_PARAM_SIZE_HINT]: body.length,
  };
  return Promise.all([toBrotli(body, { params }), toGzip(body)]).then(([br, gzipped]) => {
    // zlib's results are views of a larger buffer.
    page.copies = { br: ownCopy([br]), gzip: ownCopy([gzipped]) };
  }, noop);
}
