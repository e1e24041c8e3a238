// The types of middleware and its `next` function.
import type { IncomingMessage, ServerResponse } from 'node:http';

/** Passes a request on, or with an argument, an error. */
export type Next = (error?: unknown) => void;

/** What Express, Connect and `app.use` take. */
export type Middleware<Req = IncomingMessage, Res = ServerResponse> = (
  req: Req,
  res: Res,
  next: Next,
) => void;
