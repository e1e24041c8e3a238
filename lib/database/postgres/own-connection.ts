// The watch's own connection to PostgreSQL, which goes unwatched and keeps no process alive.
import type { Socket } from 'node:net';
import { unwatched } from '../../backends/sql/sql';
import { clearTimeout, noop, setTimeout } from '../../common/async';
import type * as Pg from 'pg';

const DEADLINE = 15_000;
// The server gives up first, or a query that waits for a migration's lock would stay there. The setting ends with
// the query, so PgBouncer's other clients never see it.
const LIMIT = `set local statement_timeout = ${DEADLINE - 1000};`;

const parseJson = (text: string): unknown => JSON.parse(text);
// By type id. The app may have changed pg's own parsers.
const PARSERS: Record<number, (text: string) => unknown> = {
  16: (text) => text === 't',
  114: parseJson,
  3802: parseJson,
};
const types = { getTypeParser: (id: number) => PARSERS[id] ?? String };

export class OwnConnection {
  readonly #client: Pg.Client;
  #connected: Promise<unknown> | undefined;

  constructor(driver: typeof Pg, config: Pg.ClientConfig) {
    this.#client = new driver.Client({ ...config, types, application_name: 'cachepage' });
    unwatched.add(this.#client.on('error', noop));
  }

  /** Gives a result for each statement of `text`. */
  readonly query = async (text: string): Promise<{ rows: unknown[] }[]> => {
    const timer = setTimeout(() => this.#socket.destroy(new Error(`no answer in ${DEADLINE} ms`)), DEADLINE);
    timer.unref();
    try {
      this.#connected ??= this.#client.connect();
      this.#socket.unref?.();
      await this.#connected;
      return [await this.#client.query(LIMIT + text)].flat().slice(1);
    } finally {
      clearTimeout(timer);
    }
  };

  close(): void {
    this.#client.end().catch(noop);
  }

  get #socket(): Socket {
    return this.#client.connection.stream as Socket;
  }
}
