// Keeps pages safe beside a copy of this package that cannot share its state, such as an older release.
import type { ServerResponse } from 'node:http';

interface ForeignState {
  takeOver?: () => unknown;
  layers?: number;
}

let hasWarned = false;

/** What other copies have put on a response. Every release keeps it under a symbol with this description. */
export function foreignStates(res: ServerResponse, own: symbol): ForeignState[] {
  const symbols = Object.getOwnPropertySymbols(res).filter((s) => s !== own && s.description === 'cachepage');
  if (symbols.length > 0 && !hasWarned) {
    hasWarned = true;
    process.emitWarning(
      'Two different releases of cachepage handle one request. They do not share caches or tags; ' +
        'run "npm ls cachepage", and keep one.',
      'CacheCopyWarning',
    );
  }
  return symbols.map((symbol) => (res as unknown as Record<symbol, ForeignState>)[symbol] ?? {});
}
