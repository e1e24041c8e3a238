// Notes which of the response headers from ahead of the look-up a handler depends on.
import { fieldText, type Fields, type FieldValue } from '../../http/fields';
import { shortLived } from '../../internals/short-lived';
import { ALL } from './names';
import type { Reads } from './reads';

type HeaderMethod = `${'get' | 'has' | 'set' | 'remove' | 'append'}Header` | 'getHeaders' | 'getHeaderNames';

/** `before` holds the response's headers at the look-up. */
export function watchResponseHeaders(reads: Reads, before: Fields): void {
  const { inputs } = reads;
  const { res } = inputs;
  inputs.responseHeaders = before;
  const methods = res as unknown as Record<HeaderMethod, (...args: unknown[]) => never>;
  const { getHeader, hasHeader, getHeaders, getHeaderNames, setHeader, removeHeader, appendHeader } = methods;

  const counted = (spelling: unknown): string | undefined => {
    const name = reads.isCounting && typeof spelling === 'string' ? spelling.toLowerCase() : undefined;
    return name !== undefined && inputs.isInput('res', name) ? name : undefined;
  };
  const noteIfUnchanged = (name: string | undefined, value: FieldValue): void => {
    if (name !== undefined && fieldText(value) === fieldText(before[name])) reads.note(`res:${name}`);
  };
  // One that differs from the look-up is the handler's own.
  const noteRead = (spelling: string): void => {
    const name = counted(spelling);
    if (name !== undefined) noteIfUnchanged(name, getHeader.call(res, name));
  };
  const noteListing = (): void => {
    if (!reads.isCounting) return;
    reads.note(`res:${ALL}`);
    Object.keys(before).forEach(noteRead);
  };
  res.getHeader = shortLived((name) => (noteRead(name), getHeader.call(res, name)));
  res.hasHeader = shortLived((name) => (noteRead(name), hasHeader.call(res, name)));
  res.getHeaders = shortLived(() => (noteListing(), getHeaders.call(res)));
  res.getHeaderNames = shortLived(() => (noteListing(), getHeaderNames.call(res)));
  // A page keeps only the changes to its headers. A write that changes nothing for this visitor would for another.
  res.setHeader = shortLived(
    (name, value) => (noteIfUnchanged(counted(name), value), setHeader.call(res, name, value)),
  );
  res.removeHeader = shortLived(
    (name) => (noteIfUnchanged(counted(name), undefined), removeHeader.call(res, name)),
  );
  res.appendHeader = shortLived((name, value) => (noteRead(name), appendHeader.call(res, name, value)));
}
