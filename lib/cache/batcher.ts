// Keeps a statement within SQL's limit on parameters, and one call short.
const MAX_KEYS = 500;
// A store with this many calls under way gets the next when one of them ends, or after so many milliseconds.
const BUSY = 2;
const MAX_DELAY = 10;

interface Batch<T> {
  /** Each key's place in the results. */
  places: Map<string, number>;
  results: Promise<T[]>;
}

/**
 * Joins the reads of one turn of the event loop into one call, with each key once. A read never joins a
 * call that is under way: that one may have left before an expiry which the reader has to see.
 */
export class Batcher<T> {
  readonly #load: (keys: string[]) => Promise<T[]>;
  #open: Batch<T> | undefined;
  #underWay = 0;
  #sendHeld: (() => void) | undefined;

  constructor(load: (keys: string[]) => Promise<T[]>) {
    this.#load = load;
  }

  read(keys: readonly string[]): Promise<(T | undefined)[]> {
    if (keys.length > MAX_KEYS) {
      const halves = [keys.slice(0, MAX_KEYS), keys.slice(MAX_KEYS)].map((part) => this.read(part));
      return Promise.all(halves).then((parts) => parts.flat());
    }
    const fits = this.#open !== undefined && this.#open.places.size + keys.length <= MAX_KEYS;
    const { places, results } = fits ? (this.#open as Batch<T>) : this.#start();
    const wanted = keys.map((key) => {
      let place = places.get(key);
      if (place === undefined) places.set(key, (place = places.size));
      return place;
    });
    return results.then((values) => wanted.map((place) => values[place]));
  }

  #start(): Batch<T> {
    const places = new Map<string, number>();
    const results = this.#turnToSend().then(async () => {
      if (this.#open?.places === places) this.#open = undefined;
      this.#underWay++;
      try {
        return await this.#load([...places.keys()]);
      } finally {
        this.#underWay--;
        this.#sendHeld?.();
      }
    });
    return (this.#open = { places, results });
  }

  #turnToSend(): Promise<void> {
    return new Promise((resolve) => {
      if (this.#underWay < BUSY) return void setImmediate(resolve);
      const timer = setTimeout(resolve, MAX_DELAY);
      this.#sendHeld = () => {
        clearTimeout(timer);
        resolve();
      };
    });
  }
}
