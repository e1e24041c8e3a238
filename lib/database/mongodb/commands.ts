// Reads a MongoDB command for the collections and documents that it reads and writes. There is no I/O here.
import { setOf } from '../../common/state';
import type { Ids } from '../documents';
import type { Effects } from '../effects';
import {
  couldBeBatch,
  fieldsOf,
  fieldsSetBy,
  idsOfDocuments,
  idsOfFilter,
  listOf,
  type Document,
} from './filters';

export interface Read {
  /** Absent for the command's own database. */
  database?: string;
  collection: string;
  ids?: Ids;
}

export interface Write {
  collection: string;
  ids?: Ids;
  /** The only fields that it sets, if it is an update that can neither add nor remove a document. */
  fields?: string[];
}

/** What a command does, as far as it tells without the catalog. */
export interface Command {
  reads: Read[];
  writes: Write[];
  control?: Effects['control'];
  /** It may write to any collection. */
  writesAll?: boolean;
  changesCatalog?: boolean;
  /** The database that it concerns, if it is sent to another. */
  database?: string;
  couldBeBatch?: boolean;
  /** It reads a search index, which follows its collection with a delay. */
  lags?: boolean;
  /** The command or stage, if it reads something that no write would expire, such as statistics. */
  unfollowable?: string;
}

/** These touch no document. The driver and Mongoose send them of their own accord. */
const HOUSEKEEPING = setOf(`
  hello ismaster ping buildinfo getnonce authenticate saslstart saslcontinue logout
  startsession refreshsessions endsessions killcursors createindexes dropindexes listindexes`);

/** Commands and stages that report on the server. */
const REPORTS = setOf(`
  explain listcollections listdatabases dbstats collstats datasize dbhash serverstatus hostinfo top currentop
  connectionstatus connpoolstats getparameter getlog getcmdlineopts replsetgetstatus replsetgetconfig usersinfo rolesinfo
  $changeStream $collStats $indexStats $currentOp $planCacheStats $queryStats $listSessions $listLocalSessions
  $listSearchIndexes $listCatalog $listClusterCatalog`);

const SEARCH_STAGES = setOf('$search $searchMeta $vectorSearch');

/** A collection as stages name it: `'name'`, or `{ db, coll }`. */
function collectionIn(target: unknown): Read[] {
  if (typeof target === 'string') return [{ collection: target }];
  const { db, coll } = fieldsOf(target);
  return typeof coll === 'string' ? [{ collection: coll, database: db as string | undefined }] : [];
}

/** Finds stages at any depth, so that a new stage with pipelines inside it needs no entry here. */
function addStages(value: unknown, found: Command): void {
  for (const [name, argument] of Object.entries(fieldsOf(value))) {
    if (name === '$match') found.couldBeBatch ||= couldBeBatch(argument);
    if (name === '$match' || name === '$literal' || name === '$documents') continue;
    const { from, into } = fieldsOf(argument);
    if (name === '$lookup' || name === '$graphLookup') found.reads.push(...collectionIn(from));
    else if (name === '$unionWith') found.reads.push(...collectionIn(argument));
    else if (name === '$out' || name === '$merge') found.writes.push(...collectionIn(into ?? argument));
    else if (SEARCH_STAGES.has(name)) found.lags = true;
    else if (name.startsWith('$') && REPORTS.has(name)) found.unfollowable = name;
    addStages(argument, found);
  }
}

/** `collection` is not a string for a pipeline that makes its own documents. */
export function readPipeline(collection: unknown, pipeline: unknown, collation?: unknown): Command {
  const ids = idsOf(fieldsOf(listOf(pipeline)[0]).$match, collation);
  const found: Command = { reads: typeof collection === 'string' ? [{ collection, ids }] : [], writes: [] };
  addStages(pipeline, found);
  return found;
}

// Under a collation, one id can match others, such as itself in upper case.
const idsOf = (filter: unknown, collation: unknown): Ids => (collation ? undefined : idsOfFilter(filter));

function change(collection: string, filter: unknown, update: unknown, options: Document): Write {
  const fields = options.upsert ? undefined : fieldsSetBy(update);
  return { collection, ids: idsOf(filter, options.collation), fields };
}

/** A bulk write's list may come wrapped in the driver's `DocumentSequence`. */
const statements = (list: unknown): Document[] =>
  listOf(Array.isArray(list) ? list : fieldsOf(list).documents).map(fieldsOf);

/** The collection in `database.collection`. */
const inNamespace = (namespace: unknown): string => String(namespace).replace(/^[^.]*\./, '');

function writesOfBulk({ ops, nsInfo }: Document): Write[] {
  const collections = statements(nsInfo).map(({ ns }) => inNamespace(ns));
  return statements(ops).map((op) => {
    const collection = collections[Number(op.insert ?? op.update ?? op.delete)]!;
    if (op.document) return { collection, ids: idsOfDocuments([op.document]) };
    return change(collection, op.filter, op.updateMods, op);
  });
}

/** A write that the app ignores still tells it what matched, so it is a read too. */
const updating = (writes: Write[]): Command => ({ reads: writes, writes });

const redefining = (...collections: string[]): Command => ({
  reads: [],
  writes: collections.map((collection) => ({ collection })),
  changesCatalog: true,
});

export const unknownCommand = (): Command => ({
  reads: [],
  writes: [],
  writesAll: true,
  changesCatalog: true,
});

/** Absent for a command that has nothing to do with documents. It does not know `getMore`. */
export function readCommand(command: Document): Command | undefined {
  const [first = ''] = Object.keys(command);
  const [name, collection] = [first.toLowerCase(), command[first]];
  if (HOUSEKEEPING.has(name)) return undefined;
  if (REPORTS.has(name)) return { reads: [], writes: [], unfollowable: first };
  if (name === 'committransaction')
    return { reads: [], writes: [], control: { kind: 'commit', chain: false } };
  if (name === 'aborttransaction')
    return { reads: [], writes: [], control: { kind: 'rollback', chain: false } };
  if (name === 'aggregate') return readPipeline(collection, command.pipeline, command.collation);
  if (name === 'bulkwrite') return { reads: [], writes: writesOfBulk(command) };
  if (typeof collection !== 'string') return unknownCommand();
  switch (name) {
    case 'find':
    case 'count':
    case 'distinct': {
      const filter = name === 'find' ? command.filter : command.query;
      const reads = [{ collection, ids: idsOf(filter, command.collation) }];
      return { reads, writes: [], couldBeBatch: couldBeBatch(filter) };
    }
    case 'insert':
      return { reads: [], writes: [{ collection, ids: idsOfDocuments(statements(command.documents)) }] };
    case 'update':
      return updating(statements(command.updates).map((each) => change(collection, each.q, each.u, each)));
    case 'delete':
      return updating(statements(command.deletes).map((each) => change(collection, each.q, undefined, each)));
    case 'findandmodify':
      return updating([change(collection, command.query, command.update, command)]);
    case 'create':
      // Mongoose sends this at each start. An empty collection reads just like a missing one.
      if (command.viewOn) return redefining(collection);
      return command.capped || command.collation || command.timeseries ? redefining() : undefined;
    case 'drop':
    case 'collmod':
      return redefining(collection);
    case 'renamecollection':
      return {
        ...redefining(inNamespace(collection), inNamespace(command.to)),
        database: String(command.to).split('.')[0],
      };
    default:
      return unknownCommand();
  }
}

/** Whether the reply to a write proves that it changed nothing. The counts of one that failed half way do not. */
export function changedNothing(command: Document, reply: Document): boolean {
  if (reply.writeErrors) return false;
  if (command.findAndModify) return Number(fieldsOf(reply.lastErrorObject).n) === 0;
  if (command.update) return Number(reply.nModified) === 0 && !reply.upserted;
  return Boolean(command.delete) && Number(reply.n) === 0;
}
