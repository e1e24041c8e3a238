// Finds out whose code is running, from the stack.
import { relative } from 'node:path';
import { fileURLToPath } from 'node:url';

const asFrames = (_: Error, frames: NodeJS.CallSite[]): unknown => frames;

/** The file of the function that has called `callee`. */
function fileOf(callee: () => unknown): string {
  const saved = Reflect.get(Error, 'prepareStackTrace') as unknown;
  const { stackTraceLimit } = Error;
  const holder: { stack?: NodeJS.CallSite[] } = {};
  try {
    // A built-in, such as `Reflect.get`, has a frame but no file.
    Error.stackTraceLimit = 3;
    Error.prepareStackTrace = asFrames;
    Error.captureStackTrace(holder, callee);
    return holder.stack?.map((frame) => frame.getFileName()).find(Boolean) ?? '';
  } catch {
    // `Error` is frozen.
    return '';
  } finally {
    Reflect.set(Error, 'stackTraceLimit', stackTraceLimit);
    Reflect.set(Error, 'prepareStackTrace', saved);
  }
}

/** The package whose code has called `callee`, or else that file's path from the working directory. */
export function callerOf(callee: () => unknown): string {
  const file = fileOf(callee);
  const path = file.startsWith('file:') ? fileURLToPath(file) : file;
  const inPackage = /.*node_modules\/((?:@[^/]+\/)?[^/]+)/.exec(path.replaceAll('\\', '/'))?.[1];
  return inPackage ?? (relative('.', path).replaceAll('\\', '/') || '(unknown)');
}
