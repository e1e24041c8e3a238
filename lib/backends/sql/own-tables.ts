// The tables and connections that this process's SQL stores use, so that a watch on the database can leave them alone.
import { processWide } from '../../common/process-wide';

/** In lower case, and without a schema. A name is never removed, because a closed store opens again on its next call. */
export const storeTables = processWide('store tables', () => new Set<string>());

/** The cache's own pg pools and clients, and the `types` that mark its queries on the app's. */
export const unwatched = processWide('unwatched', () => new WeakSet<object>());
