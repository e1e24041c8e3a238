// Jest's environment for Node, without some costs that Jest's sandbox adds to every test file.
const v8 = require('node:v8');
const vm = require('node:vm');
const { TestEnvironment } = require('jest-environment-node');
const { removeLeftovers } = require('./leftovers');
const { isMatrix } = require('./matrix');

// Most files end before optimised code has paid for its making, so only the hottest functions get it.
// Later versions of Node lack this flag, and the matrix runs as production does.
if (!isMatrix && process.version.startsWith('v20.')) v8.setFlagsFromString('--interrupt-budget=1000000');

// The compiled scripts below serve every file, so V8 should keep their bytecode, and collect less often.
v8.setFlagsFromString('--no-flush-bytecode --heap-growing-percent=200');

// These are slow to load, and no test changes them, so a worker loads them once, outside the sandboxes.
const LOADED_ONCE =
  /node_modules.(html-entities.dist.commonjs.index|mime-types.index|playwright-core.index|typescript.lib.typescript)\.js$/;

// Jest compiles each module anew for each file. A script is compiled once, and then runs in any sandbox.
const { compileFunction } = vm;
const compiled = new Map();
const sandboxes = new WeakSet();

vm.compileFunction = (source, parameters, options) => {
  if (!sandboxes.has(options?.parsingContext) || source.startsWith('#!'))
    return compileFunction(source, parameters, options);
  const { filename, parsingContext } = options;
  if (LOADED_ONCE.test(filename)) return (module) => void (module.exports = require(filename));
  if (compiled.get(filename)?.source !== source) {
    const script = new vm.Script(`(function (${parameters}) {\n${source}\n})`, { filename, lineOffset: -1 });
    compiled.set(filename, { source, script });
  }
  return compiled.get(filename).script.runInContext(parsingContext);
};

// Each use of a global goes through a proxy, and a constant does not. No test may replace one of these.
const CONSTANTS =
  `Array ArrayBuffer BigInt Boolean Buffer Error Function JSON Map Math Number Object Promise Proxy
  Reflect RegExp Set String Symbol TypeError Uint8Array WeakMap WeakSet`.split(/\s+/);

module.exports = class extends TestEnvironment {
  async setup() {
    await super.setup();
    sandboxes.add(this.context);
    vm.runInContext(`const { ${CONSTANTS} } = globalThis;`, this.context);
  }

  async teardown() {
    await super.teardown();
    removeLeftovers();
  }
};
