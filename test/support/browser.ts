import { findProgram } from './servers';
import { describeWith } from './stores';

/** Runs `body` with a function that opens a page in a fresh profile of headless Chromium. */
export function describeInBrowser(title, body) {
  describeWith(['chromium'], title, () => {
    let browser;
    beforeAll(async () => {
      const args = ['--disable-quic', '--disable-gpu', '--disable-software-rasterizer'];
      browser = await require('playwright-core').chromium.launch({
        executablePath: findProgram('chromium'),
        args,
      });
    }, 60_000);
    afterEach(() => Promise.all(browser.contexts().map((context) => context.close())));
    afterAll(() => browser?.close());
    body(async (options = {}) => (await browser.newContext({ locale: 'en', ...options })).newPage());
  });
}
