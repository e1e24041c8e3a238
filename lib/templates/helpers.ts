// The `cacheFragment` helper for EJS and Eta, whose templates are JavaScript.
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

/** The part of an Eta instance that we extend. */
export interface EtaEngine {
  config: { functionHeader: string };
}

// Runs inside each template, which prints to `__eta.res`. Eta has no `captureAsync` before 4.6.
const HELPER = `const cacheFragment = (name, ...rest) => {
  const body = rest.pop();
  return this.cacheFragment(name, ...rest, async () => {
    const before = { ...__eta, blocks: { ...__eta.blocks } };
    __eta.res = '';
    if (__eta.blocks) __eta.blocks = Object.create(null);
    try {
      const returned = await body();
      if (__eta.layout !== before.layout || Object.keys(__eta.blocks ?? {}).length > 0) {
        throw new Error('cache block: a hit would skip the layout() or block() in it. Call that outside it');
      }
      return __eta.res + (returned ?? '');
    } finally {
      __eta.res = before.res;
      if (__eta.blocks) __eta.blocks = Object.assign(Object.create(null), before.blocks);
    }
  });
};`;

/**
 * Gives the templates of an Eta 4 instance a block:
 * `<%~ await cacheFragment('sidebar', { timeout: 500 }, async () => { %>...<% }) %>`.
 */
export function addEtaCache(eta: EtaEngine): void {
  if (!('cacheFragment' in eta)) eta.config.functionHeader += `\n${HELPER}\n`;
  Object.assign(eta, { cacheFragment });
}
