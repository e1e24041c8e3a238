// Writes a prepared response head without validating its headers again.
import { ServerResponse, STATUS_CODES } from 'node:http';
import { hasBody } from '../http/fields';
import { patchable } from './hooks';

const nativeWriteHead = patchable(ServerResponse.prototype).writeHead;

/** Whether no code has set a header on the response, or waits to see its head. */
export const isUntouched = (res: ServerResponse): boolean =>
  patchable(res).writeHead === nativeWriteHead && res.getHeaderNames().length === 0;

/** One line of a head, with the header's name and value. */
export const HEADER_LINE = /^([^\s:]+): (.*)\r\n/gm;

/** A whole response. */
export interface ReadyAnswer {
  head: ReadyHead;
  age: number;
  body: Buffer | undefined;
}

/** A head that is sent many times, each with its own Age. Its headers have been through `setHeader`, and so are valid. */
export class ReadyHead {
  /** The status line, and the headers but for Age, Date and Content-Length. */
  readonly lines: string;

  constructor(
    private readonly status: number,
    private readonly message: string,
    headerLines: string,
    private readonly date: string,
    private readonly length: number,
  ) {
    this.message ||= STATUS_CODES[status] ?? 'unknown';
    this.lines = [`HTTP/1.1 ${status} ${this.message}`, headerLines].join('\r\n');
  }

  /** The headers that follow `lines`. */
  lastLines(age: number): string {
    const length = hasBody(this.status) ? `Content-Length: ${this.length}\r\n` : '';
    return `Age: ${age}\r\nDate: ${this.date}\r\n${length}`;
  }

  /** `writeHead` checks every header again, which is a tenth of a hit. It is skipped if nothing depends on it. */
  writeTo(res: ServerResponse, age: number): void {
    if (isUntouched(res) && hasBody(this.status)) {
      res.statusCode = this.status;
      // Node has to see these two, or it adds its own.
      const framing = ['Date', this.date, 'Content-Length', String(this.length)];
      patchable(res)._storeHeader.call(res, `${this.lines}Age: ${age}\r\n`, framing);
      return;
    }
    const lines = [...(this.lines + this.lastLines(age)).matchAll(HEADER_LINE)];
    const headers = lines.flatMap((line) => line.slice(1));
    res.writeHead(this.status, this.message, headers);
  }
}
