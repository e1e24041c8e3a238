// A set of labels that cannot outgrow a limit.

const MAX_LABELS = 2000;

/** Too many labels are replaced by the root label, which every page has. */
export class LabelSet {
  readonly #root: string;
  readonly #labels = new Set<string>();

  constructor(root: string) {
    this.#root = root;
  }

  get size(): number {
    return this.#labels.size;
  }

  add(labels: Iterable<string>): void {
    for (const label of labels) {
      if (this.#labels.has(this.#root)) return;
      const isFull = this.#labels.size >= MAX_LABELS && !this.#labels.has(label);
      if (isFull || label === this.#root) this.#labels.clear();
      this.#labels.add(isFull ? this.#root : label);
    }
  }

  /** Empties the set, and returns what it held. */
  take(): string[] {
    const taken = [...this.#labels];
    this.#labels.clear();
    return taken;
  }
}
