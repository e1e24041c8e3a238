// A worker runs many files, and each loads the package anew. What the earlier ones hung on Node would slow
// every request and every promise of the later ones, so it is noted here and taken off after each file.
const { AsyncLocalStorage } = require('node:async_hooks');
const channels = require('node:diagnostics_channel');

const storages = new Set();
const subscriptions = [];
const { getStore, _enable } = AsyncLocalStorage.prototype;
const { subscribe } = channels;

// Before Node 24, each storage that was ever used copies its value to every new promise.
if (_enable) {
  AsyncLocalStorage.prototype._enable = function () {
    storages.add(this);
    _enable.call(this);
  };
}

channels.subscribe = (name, listener) => {
  subscriptions.push([name, listener]);
  subscribe(name, listener);
};

function removeLeftovers() {
  AsyncLocalStorage.prototype.getStore = getStore;
  for (const storage of storages) storage.disable();
  storages.clear();
  for (const [name, listener] of subscriptions.splice(0)) channels.unsubscribe(name, listener);
}

module.exports = { removeLeftovers };
