// Reads what a MySQL or MariaDB server shows one user of all its databases.
import { digest } from '../../common/bytes';
import {
  toAction,
  type Change,
  type ForeignKey,
  type Relation,
  type Schema,
  type Trigger,
} from '../sql/schema';

export type Row = readonly (string | null)[];
type Query = (sql: string) => Promise<Row[]>;

const ofApp = (column: string): string =>
  `${column} not in ('mysql', 'sys', 'information_schema', 'performance_schema')`;

const TABLES = `
  select t.table_schema, t.table_name, t.table_type, t.engine, e.transactions
  from information_schema.tables t left join information_schema.engines e on e.engine = t.engine
  where ${ofApp('t.table_schema')}`;
const VIEWS = `select table_name, view_definition from information_schema.views where ${ofApp('table_schema')}`;
const COLUMNS = `
  select table_schema, table_name, column_name, column_type, extra
  from information_schema.columns where ${ofApp('table_schema')}`;
const TRIGGERS = `
  select event_object_table, event_manipulation, action_timing, action_statement
  from information_schema.triggers where ${ofApp('trigger_schema')}`;
const ROUTINES = `
  select routine_name, routine_definition, routine_body
  from information_schema.routines where ${ofApp('routine_schema')}`;
const KEYS = `
  select constraint_schema, table_name, constraint_name, column_name, referenced_table_name, referenced_column_name
  from information_schema.key_column_usage where referenced_table_name is not null and ${ofApp('table_schema')}`;
const RULES = `
  select constraint_schema, table_name, constraint_name, delete_rule, update_rule
  from information_schema.referential_constraints where ${ofApp('constraint_schema')}`;
const SETTINGS = `show variables where variable_name in
  ('read_only', 'innodb_read_only', 'transaction_isolation', 'tx_isolation')`;

// Their rows are those of other tables, or of another server.
const FOREIGN_ENGINES = /^(federated|connect|spider|mrg_myisam|sphinx|oqgraph)$/i;

/** MariaDB shows a body's strings with their backslashes unescaped. Where that matters, both readings count. */
function readingsOf(body: string | null | undefined): (string | null)[] {
  if (!body) return [null];
  return /\\['"]/.test(body) ? [body, body.replaceAll('\\', ' ')] : [body];
}

/** A grant's database or table, in which a database may have the wildcards of `LIKE`. */
function toPattern(name: string): RegExp {
  if (name === '*') return /^/;
  const source = name.slice(1, -1).replace(/\\?[^a-z\d]/gi, (mark) => {
    if (mark === '%' || mark === '_') return mark === '%' ? '.*' : '.';
    return `\\u${mark
      .charCodeAt(mark.length - 1)
      .toString(16)
      .padStart(4, '0')}`;
  });
  return new RegExp(`^${source}$`);
}

/** The server lists a table's triggers only for a user with the TRIGGER privilege, and gives no hint otherwise. */
function seesTriggers(grants: readonly Row[]): (database: string, table: string) => boolean {
  const name = '(\\*|`[^`]*`|"[^"]*")';
  const grant = new RegExp(`^GRANT .*\\b(?:TRIGGER|ALL PRIVILEGES)\\b.* ON ${name}\\.${name} TO `);
  const scopes = grants.flatMap(([line]) => {
    const match = grant.exec(line ?? '');
    return match ? [[toPattern(match[1]!), toPattern(match[2]!)] as const] : [];
  });
  return (database, table) => scopes.some((scope) => scope[0].test(database) && scope[1].test(table));
}

async function readForeignKeys(query: Query, columns: readonly Row[]): Promise<ForeignKey[]> {
  const idOf = (row: Row): string => JSON.stringify(row.slice(0, 3));
  const rules = new Map((await query(RULES)).map((row) => [idOf(row), row.slice(3)]));
  const generated = new Set(
    columns.filter((row) => /(virtual|stored) generated/i.test(row[4] ?? '')).map((row) => row[2]),
  );
  return (await query(KEYS)).map((row) => {
    const [, table, , column, parent, parentColumn] = row;
    const [onDelete, onUpdate] = rules.get(idOf(row)) ?? [];
    return {
      table: table!,
      columns: [column!],
      parent: parent!,
      parentColumns: generated.has(parentColumn) ? null : [parentColumn!],
      onDelete: toAction(onDelete),
      onUpdate: toAction(onUpdate),
    };
  });
}

export async function readMysqlSchema(unsorted: Query): Promise<Schema> {
  // The digest must not depend on the order in which the server finds its files.
  const query: Query = async (sql) => (await unsorted(sql)).sort();
  const isVisible = seesTriggers(await query('show grants'));
  const relations: Relation[] = [];
  const triggers = (await query(TRIGGERS)).flatMap(([table, change, timing, text]) =>
    readingsOf(text).map((body): Trigger => ({
      table: table!,
      on: [change!.toLowerCase() as Change],
      isBefore: timing === 'BEFORE',
      body,
    })),
  );

  for (const [database, table, type, engine, transactions] of await query(TABLES)) {
    if (type === 'VIEW') continue;
    const name = table!;
    const kind = FOREIGN_ENGINES.test(engine ?? '') ? 'foreign' : 'table';
    relations.push({ name, kind, keepsFailedWrites: transactions !== 'YES' });
    if (!isVisible(database!, name))
      triggers.push({ table: name, on: ['insert', 'update', 'delete'], isBefore: false, body: null });
  }
  for (const [name, definition] of await query(VIEWS))
    relations.push(
      definition ? { name: name!, kind: 'view', onRead: [definition] } : { name: name!, kind: 'foreign' },
    );

  const columns = await query(COLUMNS);
  const settings = await query(SETTINGS);
  return {
    relations,
    triggers,
    foreignKeys: await readForeignKeys(query, columns),
    routines: (await query(ROUTINES)).flatMap(([name, text, language]) =>
      readingsOf(language === 'SQL' ? text : null).map((body) => ({ name: name!, body })),
    ),
    isReplica: settings.some(([name, value]) => name!.endsWith('read_only') && value !== 'OFF'),
    snapshotByDefault: settings.some(([, value]) => /^(REPEATABLE|SERIALIZABLE)/.test(value ?? '')),
    details: digest(JSON.stringify(columns)),
  };
}
