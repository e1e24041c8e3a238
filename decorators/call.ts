// Finds the request, the response and `next` among the arguments of a call to a handler.
import type { IncomingMessage, ServerResponse } from 'node:http';

export interface Call {
  req: IncomingMessage;
  res: ServerResponse;
  /** The index of `next` among the arguments, or -1. */
  nextAt: number;
  /** Whether the arguments are `(error, req, res, next)`. */
  handlesError: boolean;
}

// These checks look for methods, which a parsed body or query cannot have.
const isFunction = (value: unknown): boolean => typeof value === 'function';
const isResponse = (value: unknown): value is ServerResponse =>
  isFunction((value as Partial<ServerResponse> | null | undefined)?.setHeader);

function isRequest(value: unknown): value is IncomingMessage {
  const req = value as Partial<IncomingMessage> | null | undefined;
  return isFunction(req?.on) && req?.headers !== undefined;
}

/** NestJS passes what a method asks for, in any order, and an error handler gets its error first. */
export function readCall(args: readonly unknown[], name: string): Call {
  const resAt = args.findIndex(isResponse);
  const res = args[resAt] as ServerResponse | undefined;
  const req = args.find(isRequest) ?? res?.req ?? (args[resAt - 1] as IncomingMessage | undefined);
  if (!res || !req) {
    throw new TypeError(
      `${name}: the handler was called without a request and a response. ` +
        'In NestJS, use the decorators of cachepage/nest, or give the method @Req() and @Res() parameters',
    );
  }
  const nextAt = isFunction(args[resAt + 1]) ? resAt + 1 : args.findIndex(isFunction);
  return { req, res, nextAt, handlesError: args[1] === req && resAt === 2 && nextAt === 3 };
}
