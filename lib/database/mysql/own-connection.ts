// Reads the catalog on a connection like the app's, which goes unwatched and keeps no process alive.
import type { EventEmitter } from 'node:events';
import type { Socket } from 'node:net';
import { clearTimeout, noop, setTimeout } from '../../common/async';
import type { Schema } from '../sql/schema';
import { readMysqlSchema, type Row } from './catalog';

/** Marks the settings of a connection that is not the app's. */
export const OWN = Symbol.for('cachepage.own connection');

type Value = string | number | Buffer | null;

export interface Config {
  host?: string;
  port?: number;
  socketPath?: string;
  user?: string;
  database?: string;
  stream?: unknown;
  isServer?: boolean;
  [OWN]?: boolean;
}

/** The parts of mysql2's connection that we use. Older versions lack the optional ones. */
export interface Connection extends EventEmitter {
  readonly config: Config;
  readonly stream: Socket;
  readonly authorized: boolean;
  readonly serverStatus?: number;
  query(sql: string, callback: (error: Error | null, rows: Value[][]) => void): unknown;
  end(callback: () => void): unknown;
}

export type ConnectionClass = new (options: { config: Config }) => Connection;

const DEADLINE = 15_000;

// The app's ways with queries and rows are not meant for ours.
const OVERRIDES = {
  [OWN]: true,
  connectTimeout: 0,
  debug: false,
  namedPlaceholders: false,
  nestTables: undefined,
  pool: undefined,
  queryFormat: undefined,
  rowsAsArray: true,
  typeCast: true,
};

const toRow = (values: Value[]): Row => values.map((value) => (value === null ? null : String(value)));

export async function readSchemaLike(Connection: ConnectionClass, model: Config): Promise<Schema> {
  if (typeof model.stream === 'object')
    throw new Error(
      'the option "stream" of mysql2 must be a function, so that a second connection can be opened',
    );
  const config = Object.assign(
    Object.create(Object.getPrototypeOf(model) as object) as Config,
    model,
    OVERRIDES,
  );
  const connection = new Connection({ config }).on('error', noop);
  connection.stream.unref?.();
  const giveUp = (): unknown => connection.stream.destroy(new Error(`no answer in ${DEADLINE} ms`));
  const timer = setTimeout(giveUp, DEADLINE).unref();
  try {
    return await readMysqlSchema(
      (sql) =>
        new Promise((resolve, reject) => {
          connection.query(sql, (error, rows) => (error ? reject(error) : resolve(rows.map(toRow))));
        }),
    );
  } finally {
    clearTimeout(timer);
    connection.end(noop);
  }
}
