// The least that a backend has to do. Use it with configureCaches({ default: { backend: new MapBackend() } }).
// It never evicts, so it is a model and not a store for production.
class MapBackend {
  #entries = new Map();

  async getMany(keys) {
    return keys.map((key) => this.#read(key));
  }

  async set(key, value, ttl) {
    this.#entries.set(key, { value, end: Date.now() + ttl });
    return true;
  }

  // Nothing is awaited between the comparison and the write, which makes them one step.
  async swap(key, expected, value, ttl) {
    const current = this.#read(key);
    if (!(current && expected ? current.equals(expected) : current === expected)) return false;
    return value ? this.set(key, value, ttl) : this.delete(key);
  }

  async delete(key) {
    return this.#read(key) !== undefined && this.#entries.delete(key);
  }

  #read(key) {
    const entry = this.#entries.get(key);
    if (entry && Date.now() < entry.end) return entry.value;
    this.#entries.delete(key);
    return undefined;
  }
}

module.exports = { MapBackend };
