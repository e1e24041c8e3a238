// Joins reads into calls of a bounded size, and sends them no faster than the store answers.
import { clearTimeout, setImmediate, setTimeout } from '../../common/async';

// Keeps a statement within SQL's limit on parameters, and one call short.
export const MAX_KEYS = 500;
// A call's deadline starts when it is sent, so it must not be sent to wait behind many others.
const MAX_KEYS_UNDER_WAY = 2 * MAX_KEYS;
// Once `BUSY` calls are in flight, the next batch waits until one ends, or for `MAX_DELAY` milliseconds.
const BUSY = 2;
const MAX_DELAY = 10;

interface Batch<T> {
  keys: string[];
  results: Promise<T[]>;
  send: () => void;
}

/** Where a key's result will be. */
interface Ticket<T> {
  batch: Batch<T>;
  place: number;
}

/**
 * Joins the reads of one event loop iteration into one call, without duplicate keys. A read never joins a
 * call that is in flight, because that call may have been sent before an expiry that the reader has to see.
 */
export class Batcher<T> {
  readonly #waiting: Batch<T>[] = [];
  /** The keys of the batches that are waiting. */
  readonly #tickets = new Map<string, Ticket<T>>();
  #callsUnderWay = 0;
  #keysUnderWay = 0;
  #timer: NodeJS.Timeout | undefined;

  constructor(private readonly load: (keys: string[]) => Promise<T[]>) {}

  /** How many keys have yet to be sent. */
  get keysWaiting(): number {
    return this.#tickets.size;
  }

  read(keys: readonly string[]): Promise<(T | undefined)[]> {
    const tickets = keys.map((key) => this.#tickets.get(key) ?? this.#enqueue(key));
    const first = tickets[0]?.batch;
    if (first && tickets.every(({ batch }) => batch === first)) {
      return first.results.then((values) => tickets.map(({ place }) => values[place]));
    }
    return Promise.all(tickets.map(({ batch, place }) => batch.results.then((values) => values[place])));
  }

  #enqueue(key: string): Ticket<T> {
    const last = this.#waiting.at(-1);
    const batch = last && last.keys.length < MAX_KEYS ? last : this.#open();
    const ticket = { batch, place: batch.keys.push(key) - 1 };
    this.#tickets.set(key, ticket);
    return ticket;
  }

  #open(): Batch<T> {
    const batch = { keys: [] as string[] } as Batch<T>;
    batch.results = new Promise((resolve) => (batch.send = () => resolve(this.#send(batch.keys))));
    if (this.#waiting.push(batch) > 1) return batch;
    if (this.#callsUnderWay < BUSY) setImmediate(() => this.#flush());
    else this.#timer = setTimeout(() => this.#flush(), MAX_DELAY);
    return batch;
  }

  /** Sends the batches that there is room for. The end of a call makes room for more. */
  #flush(): void {
    clearTimeout(this.#timer);
    for (let batch = this.#waiting[0]; batch; batch = this.#waiting[0]) {
      if (this.#keysUnderWay + batch.keys.length > MAX_KEYS_UNDER_WAY) return;
      this.#waiting.shift();
      batch.send();
    }
  }

  async #send(keys: string[]): Promise<T[]> {
    for (const key of keys) this.#tickets.delete(key);
    this.#callsUnderWay++;
    this.#keysUnderWay += keys.length;
    try {
      return await this.load(keys);
    } finally {
      this.#callsUnderWay--;
      this.#keysUnderWay -= keys.length;
      this.#flush();
    }
  }
}
