import { findProgram } from './servers';
import { describeWith } from './stores';

// Each window would load two pages for its address bar. This list replaces Playwright's, from which the rest come.
const UNWANTED = `WebUIOmniboxPopup WebUIOmniboxAimPopup AimEnabled DestroyProfileOnBrowserClose HttpsUpgrades
  AvoidUnnecessaryBeforeUnloadCheckSync LensOverlay MediaRouter NetworkTimeServiceQuerying OptimizationHints
  PaintHolding PreconnectToSearch`.split(/\s+/);

const args = [
  '--disable-quic',
  '--disable-gpu',
  '--disable-software-rasterizer',
  `--disable-features=${UNWANTED}`,
  '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost',
];

/** Runs `body` with a function that opens a page in a fresh profile of headless Chromium. */
export function describeInBrowser(title, body) {
  describeWith(['chromium'], title, () => {
    let browser;
    beforeAll(async () => {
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
