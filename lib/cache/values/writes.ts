// The calls that change a value. Each checks its arguments, and then takes its turn before anything is awaited.
import { CacheError, invalid, show } from '../../common/errors';
import { mergeTokenSets, type TokenSet } from '../expiry/expiry-tracker';
import { tagName } from '../expiry/names';
import { isOutdated, noteTags } from '../expiry/tag-scope';
import type { Joinable } from '../store/call-order';
import { orIfDown } from '../store/store';
import { pack } from './packing';
import { ValueSlot, type Entry, type Live } from './values';

const MAX_ROW = 1000;

const missingKey = ({ call, name }: ValueSlot): CacheError =>
  new CacheError('CACHEPAGE_MISSING_KEY', `${call.name}: the key ${show(name)} was not found`);

const isImprecise = (sum: number): boolean => Math.abs(sum) > Number.MAX_SAFE_INTEGER;

const notTaken = ({ call, name }: ValueSlot): CacheError =>
  new CacheError('CACHEPAGE_STORE_FAILED', `${call.name}: the store did not take ${show(name)}`);

/** There are none if a tag was expired while the call waited for its turn. */
async function tokensFor(slot: ValueSlot, tags: string[], expiresAt: number): Promise<TokenSet | undefined> {
  const tokenSet = await slot.acquireTokens(tags, expiresAt);
  const isExpired = tags.length > 0 && slot.place.clock.lastExpiry(tags.map(tagName)) > slot.call.tick;
  return isExpired ? undefined : tokenSet;
}

/** The entry for a new value. It is `'over'` if its timeout is, and `undefined` if it must not be stored. */
async function newEntry(slot: ValueSlot, bytes: Buffer): Promise<Entry | 'over' | undefined> {
  const createdAt = Date.now();
  const expiresAt = slot.call.expiresAt(createdAt);
  const isOver = expiresAt <= createdAt;
  const { tags } = slot.call;
  const acquired = isOver ? undefined : await tokensFor(slot, tags, expiresAt);
  const tokenSet = acquired && !(await isOutdated(slot.shard.tracker, tags)) ? acquired : undefined;
  slot.noteUse(tags, slot.validity(tags, tokenSet));
  return isOver ? 'over' : tokenSet && { bytes, createdAt, expiresAt, tokenSet };
}

export function put(slot: ValueSlot, bytes: Buffer, isOneOfMany = false): Promise<boolean> {
  noteTags(slot.call.tags);
  const turn = slot.place.order.take('overwrite', slot.key);
  let replacement: Promise<boolean> | undefined;
  const set = async (): Promise<boolean> => {
    // Of the sets that wait in a row only the last is sent, or a busy key's queue would grow without end.
    replacement = turn.next?.setResult;
    if (replacement) {
      // This value gets no tokens, so nothing could show that a page made from it is still current.
      slot.noteUse(slot.call.tags, slot.validity(slot.call.tags));
      return true;
    }
    const entry = await newEntry(slot, bytes);
    if (typeof entry !== 'object') return slot.remove().then(() => entry === 'over');
    const isStored = await slot.write(entry);
    // A full memory store evicts unread entries first. Read this one, or the rest of its batch would evict it.
    if (isOneOfMany && slot.shard.store.isLocal) await slot.shard.store.backend.getMany([slot.key]);
    return isStored;
  };
  const result = orIfDown(slot.inTurn('overwrite', set, turn), false);
  return (turn.setResult = result.then((isStored) => replacement ?? isStored));
}

/** Runs `work` in turn, with the adds and counts that wait right behind it, unless a call ahead has answered. */
function inRow<T>(slot: ValueSlot, own: Joinable, work: (row: Joinable[]) => Promise<T>): Promise<T> {
  const turn = slot.place.order.take('update', slot.key);
  turn.joinable = own;
  const lead = async (): Promise<T> => {
    if (own.answer) return own.answer() as T;
    // A call that is made once the read has been sent cannot join, as it may have to see a later change.
    const row: Joinable[] = [];
    for (let at = turn.next; at?.joinable && row.length < MAX_ROW; at = at.next) row.push(at.joinable);
    return work(row);
  };
  return slot.inTurn('update', lead, turn).catch((error) => {
    // Another key's missed deadline does not undo what was done for this call.
    if (own.answer) return own.answer() as T;
    throw error;
  });
}

/** An answer is taken by its own call, so that the page which made that call gets the entry's tags. */
const answerFrom = (slot: ValueSlot, live: Live, result: number | false) => (): unknown => {
  slot.noteUse(live.tags, slot.validity(live.tags, live.tokenSet));
  return result;
};

export function putIfAbsent(slot: ValueSlot, bytes: Buffer): Promise<boolean> {
  noteTags(slot.call.tags);
  return inRow(slot, {}, async (row) => {
    const reading = await slot.read();
    if (reading.live) {
      for (const other of row) {
        if (other.amount !== undefined) break;
        other.answer = answerFrom(slot, reading.live, false);
      }
      return false;
    }
    const entry = await newEntry(slot, bytes);
    if (typeof entry !== 'object') return entry === 'over';
    if (await slot.replace(reading.raw, entry)) return true;
    // The swap also fails if an invalid entry was evicted after it was read, so retry against an empty key.
    return reading.raw !== undefined && slot.replace(undefined, entry);
  });
}

export function prolong(slot: ValueSlot): Promise<boolean> {
  const expiresAt = slot.call.expiresAt();
  if (expiresAt <= Date.now()) return slot.delete();
  return slot.inTurn('update', () =>
    slot.update(async (live) => {
      if (!live) return undefined;
      // Acquiring the tokens extends their lifetime. The entry keeps its old tokens, so that this cannot undo
      // an expiry that has just happened.
      const tags = [...new Set([...live.tags, ...slot.call.tags])];
      const tokenSet = await tokensFor(slot, tags, expiresAt);
      return tokenSet && { ...live, expiresAt, tokenSet: mergeTokenSets(tokenSet, live.tokenSet) };
    }),
  );
}

export async function count(slot: ValueSlot, delta: number, sign: 1 | -1): Promise<number> {
  const { call, name } = slot;
  if (!Number.isFinite(delta)) throw invalid(`${call.name}: delta`, 'a finite number', delta);
  const [initial, amount] = [call.initial(), sign * delta];
  return inRow(slot, { amount }, async (row) => {
    let result = 0;
    const answers = new Map<Joinable, () => unknown>();
    const update = slot.update(async (live) => {
      answers.clear();
      if (!live && initial === undefined) throw missingKey(slot);
      const value = live ? live.value : initial;
      const what = `${call.name}: the value of ${show(name)}`;
      if (typeof value !== 'number') throw invalid(what, 'a number', value);
      let total = (result = value + amount);
      if (isImprecise(total)) throw new RangeError(`${what} would lose precision`);
      if (!live) {
        const entry = await newEntry(slot, pack(total, slot));
        if (!entry) throw notTaken(slot);
        return entry === 'over' ? undefined : entry;
      }
      for (const other of row) {
        if (isImprecise(total + (other.amount ?? 0))) break;
        total += other.amount ?? 0;
        answers.set(other, answerFrom(slot, live, other.amount !== undefined && total));
      }
      return { ...live, bytes: pack(total, slot) };
    });
    // The store may have taken a sum whose write failed, so its calls share the failure, and do not count again.
    await update.finally(() => {
      for (const [other, answer] of answers) other.answer = () => update.then(answer);
    });
    return result;
  });
}

/** Moves a value to the next or the previous version, and gives that version. */
export async function move(from: ValueSlot, step: 1 | -1): Promise<number> {
  const version = from.call.version + step;
  const to = new ValueSlot(from.call, from.name, undefined, version);
  const turn = from.place.order.take('overwrite', from.key, to.key);
  try {
    const { live } = await turn.wait(from.shard.store.breaker, () => from.read());
    if (!live) throw missingKey(from);
    // A keyFunction may leave the version out.
    if (from.key === to.key) return version;
    // The new key may be on another server. The old tokens are checked again, or new ones could undo an expiry.
    const tokenSet = await to.acquireTokens(live.tags, live.expiresAt);
    if (!tokenSet || !(await from.shard.tracker.holds(live.tokenSet))) throw missingKey(from);
    if (!(await to.overwriting(() => to.write({ ...live, tokenSet })))) throw notTaken(from);
    await from.overwriting(() => from.remove());
    return version;
  } finally {
    turn.end();
  }
}
