// Chooses a content coding from Accept-Encoding.
import Negotiator from 'negotiator';
import { memoize } from '../common/memoize';

export type Coding = 'br' | 'gzip';

const OFFERED = ['br', 'gzip', 'identity'];

const negotiate = memoize((header): Coding | 'identity' => {
  const negotiator = new Negotiator({ headers: { 'accept-encoding': header } });
  // Among equal weights our order decides: browsers list gzip first, though Brotli is smaller.
  const encodings = negotiator.encodings.bind(negotiator) as (
    offered: string[],
    options: { preferred: string[] },
  ) => string[];
  const [best] = encodings(OFFERED, { preferred: OFFERED });
  return best === 'br' || best === 'gzip' ? best : 'identity';
});

/** The coding that a client likes best (RFC 9110 §12.5.3). One that names none gets plain bytes. */
export function preferredCoding(acceptEncoding: unknown): Coding | 'identity' {
  return typeof acceptEncoding === 'string' ? negotiate(acceptEncoding) : 'identity';
}

const takesGzip = memoize(
  (header) => new Negotiator({ headers: { 'accept-encoding': header } }).encodings(['gzip']).length > 0,
);

export const acceptsGzip = (acceptEncoding: unknown): boolean =>
  typeof acceptEncoding === 'string' && takesGzip(acceptEncoding);
