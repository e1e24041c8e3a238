// The `cacheFragment` helper for EJS.
import { cacheFragment } from '../cache/fragments';

/** The part of the `ejs` module that we use. */
export interface EjsModule {
  renderFile(path: string, data: never, options: never): unknown;
}

/** What `app.engine` takes. */
export type ViewEngine = (
  path: string,
  locals: object,
  done: (error: unknown, html?: string) => void,
) => void;

interface ExpressLocals {
  cache?: boolean;
  settings?: { views?: string | string[]; 'view options'?: object };
}

/**
 * An Express view engine that runs EJS in async mode, and gives templates a helper:
 * `<%- await cacheFragment('sidebar', { timeout: 500 }, () => include('sidebar')) %>`.
 */
export function ejsWithCache(ejs: EjsModule): ViewEngine {
  return (path, locals, done) => {
    const { cache, settings } = locals as ExpressLocals;
    const views = [settings?.views ?? []].flat();
    const options = { views, cache, ...settings?.['view options'], async: true };
    new Promise((resolve) =>
      resolve(ejs.renderFile(path, { cacheFragment, ...locals } as never, options as never)),
    )
      .then((html) => done(null, html as string))
      .catch(done);
  };
}
