import path from 'node:path';
import ts from 'typescript';
import { ROOT } from './processes';

// Most of a program is the declarations of Node and Express, which need parsing only once.
const parsed = new Map();

/**
 * A strict program against the built declarations, from files and from sources that exist only here.
 * With `alone`, it has no declarations but ours, which is far quicker and will do to read them.
 */
export function compile(files, { sources = {}, alone = false, ...options } = {}) {
  const settings = {
    ...{ strict: true, noEmit: true, skipLibCheck: true, types: ['node'], target: ts.ScriptTarget.ES2022 },
    // The DOM's declarations are most of the default ones, and no use on a server.
    ...(alone ? { noLib: true, types: [] } : { lib: ['lib.es2022.d.ts'] }),
    ...{ module: ts.ModuleKind.NodeNext, moduleDetection: ts.ModuleDetectionKind.Force, ...options },
  };
  const inRoot = (name) => path.join(ROOT, name);
  const virtual = new Map(Object.entries(sources).map(([name, text]) => [inRoot(name), text]));
  const host = ts.createCompilerHost(settings);
  const { fileExists, readFile, getSourceFile } = host;
  if (alone) host.fileExists = (name) => !name.includes('/node_modules/') && fileExists(name);
  host.getSourceFile = (name, how) => {
    if (!name.includes('/node_modules/')) return getSourceFile(name, how);
    const jsDocParsingMode = ts.JSDocParsingMode.ParseNone;
    if (!parsed.has(name)) parsed.set(name, getSourceFile(name, { ...how, jsDocParsingMode }));
    return parsed.get(name);
  };
  host.readFile = (name) => virtual.get(name) ?? readFile(name);
  return ts.createProgram([...files.map(inRoot), ...virtual.keys()], settings, host);
}

export const errorsOf = (program) =>
  ts.getPreEmitDiagnostics(program).map(({ file, start, messageText }) => {
    const where =
      file && `${path.relative(ROOT, file.fileName)}:${file.getLineAndCharacterOfPosition(start).line + 1}`;
    return `${where}: ${ts.flattenDiagnosticMessageText(messageText, '\n')}`;
  });
