// Writes a prepared response head without validating its headers again.
import { ServerResponse, STATUS_CODES } from 'node:http';
import { hasBody } from '../http/fields';
import { patchable } from './hooks';

const nativeWriteHead = patchable(ServerResponse.prototype as ServerResponse).writeHead;

/** A head that is sent many times. Its headers have been through `setHeader`, and so are valid. */
export class ReadyHead {
  readonly #status: number;
  readonly #message: string;
  readonly #headers: string[];
  readonly #lines: string;
  /** Node has to see these, or it adds its own. */
  readonly #framing: string[];

  constructor(status: number, message: string, headers: readonly (readonly [string, string])[]) {
    const isFraming = ([name]: readonly [string, string]): boolean =>
      name === 'Date' || name === 'Content-Length';
    this.#status = status;
    this.#message = message || (STATUS_CODES[status] ?? 'unknown');
    this.#headers = headers.flat();
    this.#framing = headers.filter(isFraming).flat();
    const lines = headers.filter((header) => !isFraming(header)).map((header) => header.join(': '));
    this.#lines = [`HTTP/1.1 ${status} ${this.#message}`, ...lines, ''].join('\r\n');
  }

  /** `writeHead` checks every header again, which is a tenth of a hit. It is skipped if nothing depends on it. */
  writeTo(res: ServerResponse): void {
    const target = patchable(res);
    const untouched = target.writeHead === nativeWriteHead && res.getHeaderNames().length === 0;
    if (!untouched || !hasBody(this.#status)) {
      res.writeHead(this.#status, this.#message, this.#headers);
      return;
    }
    res.statusCode = this.#status;
    target._storeHeader?.call(res, this.#lines, this.#framing);
  }
}
