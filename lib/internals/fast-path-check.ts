// Tries the fast path on this version of Node, over a connection in memory, before any visitor meets it.
import { createServer, type IncomingMessage } from 'node:http';
import { Duplex } from 'node:stream';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { hasOwnParser } from './connection';
import { attachFastPath } from './fast-path';
import { finishesAnswer } from './outbox';
import { ReadyHead } from './ready-head';

/** Notes what is written to it, and when its timer is set. */
class TestConnection extends Duplex {
  output = '';
  timeout = 0;
  isStalled = false;
  resumeWriting: (() => void) | undefined;

  override _read(): void {}

  override _writev(chunks: { chunk: Buffer }[], done: () => void): void {
    for (const { chunk } of chunks) this.output += chunk.toString('latin1');
    if (this.isStalled) this.resumeWriting = done;
    else done();
  }

  setTimeout(timeout: number): void {
    this.timeout = timeout;
  }
}

/** What a client sees after each step of a conversation, and how many requests reached the server's listener. */
async function converse(isFast: boolean): Promise<{ seen: string; heard: number }> {
  const body = Buffer.from('page');
  const head = new ReadyHead(200, '', [['Name', 'é']], new Date(0).toUTCString(), body.length);
  const answer = (req: IncomingMessage) => (req.url === '/hit' ? { head, age: 1, body } : undefined);
  const socket = new TestConnection().on('error', () => {});
  let [seen, heard] = ['', 0];
  const server = createServer((req, res) => {
    heard++;
    if (finishesAnswer(req, res)) return;
    if (isFast && hasOwnParser(socket)) attachFastPath(socket, server, answer, () => true);
    head.writeTo(res, req.url === '/hit' ? 1 : 0);
    res.end(body);
  });
  const step = async (...urls: string[]): Promise<void> => {
    for (const url of urls) socket.push(`GET ${url} HTTP/1.1\r\nHost: check\r\n\r\n`);
    // The answer is written at the end of the turn in which its request is parsed.
    await nextTurn();
    await nextTurn();
    seen += `${socket.output} ${socket.timeout} ${socket.destroyed}\n`;
  };
  try {
    server.emit('connection', socket);
    await step('/miss');
    await step('/hit');
    await step('/hit', '/miss', '/hit');
    socket.isStalled = true;
    await step('/hit');
    await step('/hit');
    socket.isStalled = false;
    socket.resumeWriting?.();
    await step();
    await step('/hit');
    return { seen, heard };
  } finally {
    socket.destroy();
  }
}

/** Whether the fast path skips the listener here, and gives the bytes and the timers of the ordinary path. */
export async function checkFastPath(): Promise<boolean> {
  // Out of the async context of the request that asked.
  await nextTurn();
  const [ordinary, fast] = [await converse(false), await converse(true)];
  return fast.seen === ordinary.seen && fast.heard < ordinary.heard;
}
