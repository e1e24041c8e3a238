import { promisify } from 'node:util';
import { brotliCompress, constants, gzip } from 'node:zlib';
import { noop } from '../common/async';
import { ownCopy } from '../common/bytes';
import type { Page } from './page';

const toGzip = promisify(gzip);
const toBrotli = promisify(brotliCompress);

// Brotli's default of 11 takes a hundred times as long, while equal requests wait.
const BROTLI_QUALITY = 5;

/** Encodes a body in the thread pool. If that fails, the page goes without. */
export async function encodeCopies(body: Buffer): Promise<Page['copies']> {
  const params = {
    [constants.BROTLI_PARAM_QUALITY]: BROTLI_QUALITY,
    [constants.BROTLI_PARAM_SIZE_HINT]: body.length,
  };
  const encoded = await Promise.all([toBrotli(body, { params }), toGzip(body)]).catch(noop);
  // zlib's results are views of a larger buffer.
  return encoded && { br: ownCopy([encoded[0]]), gzip: ownCopy([encoded[1]]) };
}
