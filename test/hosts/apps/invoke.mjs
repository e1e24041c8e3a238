// Calls the recipe's handler once, some seconds in the future, and ends the process the moment that it returns.
import { writeSync } from 'node:fs';
import { handler } from './lambda.mjs';

const { now } = Date;
Date.now = () => now() + process.argv[2] * 1000;

const requestContext = { http: { method: 'GET', sourceIp: '127.0.0.1' } };
const { headers, body } = await handler({
  version: '2.0',
  rawPath: '/',
  headers: { host: 'a.test' },
  requestContext,
});
writeSync(1, JSON.stringify({ cache: headers['cache-status'], body }));
process.exit();
