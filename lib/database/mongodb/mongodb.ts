// The adapter for `mongodb` and `mongoose`. The driver's command events would need an option that the app may not
// have set, so this hooks the method that every command goes through.
import { ownScope } from '../../cache/expiry/tag-scope';
import { noteNoConnection, type Adapter, type Watcher } from '../watcher';
import {
  findInternals,
  OWN_CONNECTION,
  type CommandOptions,
  type Connection,
  type Internals,
} from './driver';
import type { Document } from './filters';
import { Follower } from './follower';

interface Module {
  MongoClient?: unknown;
  /** Mongoose's copy of the driver. */
  mongo?: Module;
  Collection?: { prototype: object };
}

const clientOf = (module: Module | undefined): unknown => (module?.mongo ?? module)?.MongoClient;

function watchCommands(internals: Internals, watcher: Watcher): void {
  const follower = new Follower(watcher, internals);
  watcher.patch<Connection>(internals.Connection.prototype, 'command', (original) => {
    return function (...args) {
      const [{ db }, command, options = {}] = args as [{ db: string }, Document, CommandOptions?];
      const ending = this.id === OWN_CONNECTION ? undefined : follower.start(this, db, command, options);
      const reply = original.apply(this, args) as Promise<Document>;
      // These are added first, so they run before the driver goes on. A reply that we cannot read counts as a failure.
      if (ending) reply.then(ending.replied, ending.failed).catch(ending.failed);
      return reply;
    };
  });
}

/** An operation that finds no server, or no free connection, fails without sending a command. */
function watchFailures({ operations }: Internals, watcher: Watcher): void {
  const failed = (error: unknown): void => {
    if ((error as Error | undefined)?.name === 'MongoServerError') ownScope()?.refuse('query-failed');
    else noteNoConnection();
  };
  watcher.patch(operations, 'executeOperation', (original) => {
    return function (...args) {
      return (original.apply(this, args) as Promise<unknown>).catch((error: unknown) => {
        failed(error);
        throw error;
      });
    };
  });
}

/** Until it has connected, Mongoose holds queries back. It may fail them itself, or send them in another context. */
function watchBuffer(mongoose: Module, watcher: Watcher): void {
  watcher.patch<{ buffer: boolean }>(mongoose.Collection?.prototype, '_shouldBufferCommands', (original) => {
    return function (...args) {
      if (this.buffer) ownScope()?.refuse('unknown-tables', 'Mongoose is not connected', true);
      return original.apply(this, args);
    };
  });
}

export const mongodb: Adapter = {
  name: 'mongodb',
  copies: { file: /[\\/]mongodb[\\/]lib[\\/]index\.js$/, identify: clientOf },
  matches: (module) => typeof clientOf(module) === 'function',
  watch(module: Module, watcher) {
    const internals = findInternals(clientOf(module));
    if (!internals) throw watcher.unsupported('the modules of 6.4 and later, or has been bundled');
    watchCommands(internals, watcher);
    watchFailures(internals, watcher);
    if (module.mongo) watchBuffer(module, watcher);
  },
};
