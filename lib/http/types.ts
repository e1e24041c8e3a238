// The types of middleware, and of the request and the response that the functions among the options get.
import type { IncomingMessage, ServerResponse } from 'node:http';
// The comment has this form so that it stays in the declarations, for apps that lack Express's types.
// eslint-disable-next-line @typescript-eslint/ban-ts-comment
/** @ts-ignore */
import type * as Express from 'express';

/** Passes a request on, or with an argument, an error. */
export type Next = (error?: unknown) => void;

/** What Express, Connect and `app.use` take. */
export type Middleware<Req = IncomingMessage, Res = ServerResponse> = (
  req: Req,
  res: Res,
  next: Next,
) => void;

/** A type that cannot be imported becomes `any`, which has every key. This turns it into `unknown`. */
type IfInstalled<T> = 'no such key' extends keyof T ? unknown : T;

/** `Req`, or Express's request if nothing more than Node's is known and Express's types are installed. */
export type AppReq<Req> = Req &
  (keyof Req extends keyof IncomingMessage ? IfInstalled<Express.Request> : unknown);

/** `Res`, or Express's response if nothing more than Node's is known and Express's types are installed. */
export type AppRes<Res> = Res &
  (keyof Res extends keyof ServerResponse ? IfInstalled<Express.Response> : unknown);
