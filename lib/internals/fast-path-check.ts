// Tries the fast path on this version of Node, over a connection in memory, before any visitor meets it.
import { createServer, type IncomingMessage } from 'node:http';
import { Duplex } from 'node:stream';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { noop } from '../common/async';
import { FastPath, finishesAnswer, isUnclaimed } from './fast-path';
import { ReadyHead } from './ready-head';

/** What a client sees after each step of a conversation, and how many requests reached the server's listener. */
async function converse(isFast: boolean): Promise<{ seen: string; heard: number }> {
  const body = Buffer.from('page');
  const head = new ReadyHead(200, '', 'Name: é\r\n', new Date(0).toUTCString(), body.length);
  const answer = (req: IncomingMessage) => (req.url === '/hit' ? { head, age: 1, body } : undefined);
  const client = { output: '', timeout: 0, isStalled: false, resume: noop as () => void };
  const socket = new Duplex({
    read: noop,
    writev(chunks: { chunk: Buffer }[], done) {
      for (const { chunk } of chunks) client.output += chunk.toString('latin1');
      if (client.isStalled) client.resume = done;
      else done();
    },
  });
  Object.assign(socket.on('error', noop), { setTimeout: (timeout: number) => (client.timeout = timeout) });
  let [seen, heard] = ['', 0];
  const server = createServer((req, res) => {
    heard++;
    if (finishesAnswer(req, res)) return;
    if (isFast && isUnclaimed(socket)) new FastPath(socket, server, answer, () => true);
    head.writeTo(res, req.url === '/hit' ? 1 : 0);
    res.end(body);
  });
  const step = async (...urls: string[]): Promise<void> => {
    for (const url of urls) socket.push(`GET ${url} HTTP/1.1\r\nHost: check\r\n\r\n`);
    // The answer is written at the end of the turn in which its request is parsed.
    await nextTurn();
    await nextTurn();
    seen += `${client.output} ${client.timeout} ${socket.destroyed}\n`;
  };
  try {
    server.emit('connection', socket);
    await step('/miss');
    await step('/hit');
    await step('/hit', '/miss', '/hit');
    client.isStalled = true;
    await step('/hit');
    await step('/hit');
    client.isStalled = false;
    client.resume();
    await step();
    await step('/hit');
    return { seen, heard };
  } finally {
    socket.destroy();
  }
}

/** Whether the fast path skips the listener here, and gives the bytes and the timers of the ordinary path. */
async function works(): Promise<boolean> {
  // Out of the async context of the request that asked.
  await nextTurn();
  const [ordinary, fast] = [await converse(false), await converse(true)];
  return fast.seen === ordinary.seen && fast.heard < ordinary.heard;
}

let hasPassed: boolean | undefined;

async function check(): Promise<void> {
  hasPassed = false;
  hasPassed = await works().catch(() => false);
  if (hasPassed) return;
  process.emitWarning(
    `cachepage: the front door's fast path failed its check on Node ${process.version}, so hits take the ` +
      'ordinary path. Pass { fastPath: false } to withFrontDoor to skip the check.',
  );
}

/** Starts the check on first use, so that a traced process never sees its requests. */
export function isProven(): boolean {
  if (hasPassed === undefined) void check();
  return hasPassed === true;
}
