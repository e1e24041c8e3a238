// node --test examples/custom-backend.test.js
const { test } = require('node:test');
const { backendContract } = require('cachepage/testing');
const { MapBackend } = require('./custom-backend');

for (const { name, run } of backendContract(() => new MapBackend())) test(name, run);
