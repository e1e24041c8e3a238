// Writes a whole response to a socket in one call.
import type { DirectWriter } from './direct-writer';
import type { ReadyHead } from './ready-head';

/** A whole response. */
export interface ReadyAnswer {
  head: ReadyHead;
  age: number;
  body: Buffer | undefined;
}

/** The last lines of a head, as Node writes them on a connection that it keeps. */
export function endOfHead(keepAliveTimeout: number): string {
  const hint = keepAliveTimeout ? `Keep-Alive: timeout=${Math.floor(keepAliveTimeout / 1000)}\r\n` : '';
  return `Connection: keep-alive\r\n${hint}\r\n`;
}

const SCRATCH_SIZE = 65_536;
// Head and body are joined here, so that no page needs a second copy.
let scratch: Buffer | undefined;

export function writeAnswer(writer: DirectWriter, { head, age, body }: ReadyAnswer, end: string): void {
  const { socket } = writer;
  const lastLines = head.lastLines(age) + end;
  const headSize = head.lines.length + lastLines.length;
  const size = headSize + (body?.length ?? 0);
  if (size > SCRATCH_SIZE) {
    socket.cork();
    socket.write(head.lines + lastLines, 'latin1');
    if (body) socket.write(body);
    socket.uncork();
    return;
  }
  const bytes = (scratch ??= Buffer.allocUnsafeSlow(SCRATCH_SIZE));
  bytes.write(lastLines, bytes.write(head.lines, 0, 'latin1'), 'latin1');
  if (body) bytes.set(body, headSize);
  writer.write(bytes, size);
}
