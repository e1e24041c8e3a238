// Gives the functions among the options Express's request and response, where TypeScript cannot infer them.
import type { IncomingMessage, ServerResponse } from 'node:http';
// The comment has this form so that it stays in the declarations, for apps that lack Express's types.
// eslint-disable-next-line @typescript-eslint/ban-ts-comment
/** @ts-ignore */
import type * as Express from 'express';

/** A type that cannot be imported becomes `any`, which has every key. This turns it into `unknown`. */
type IfInstalled<T> = 'no such key' extends keyof T ? unknown : T;

/** `Req`, or Express's request if nothing more than Node's is known and Express's types are installed. */
export type AppReq<Req> = Req &
  (keyof Req extends keyof IncomingMessage ? IfInstalled<Express.Request> : unknown);

/** `Res`, or Express's response if nothing more than Node's is known and Express's types are installed. */
export type AppRes<Res> = Res &
  (keyof Res extends keyof ServerResponse ? IfInstalled<Express.Response> : unknown);
