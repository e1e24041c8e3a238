// Gives each wrapper its call forms: around a handler, as a decorator, and as middleware.
import type { IncomingMessage, ServerResponse } from 'node:http';
import { invalid, isThenable } from '../lib/common/errors';
import type { Next } from '../lib/http/types';
import type { Continuation } from '../lib/pages/engine';

interface Call {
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

/** What `reflect-metadata` adds to `Reflect`, if the app has loaded it. */
interface MetadataApi {
  getMetadataKeys?(target: object): unknown[];
  getMetadata?(key: unknown, target: object): unknown;
  defineMetadata?(key: unknown, value: unknown, target: object): void;
}

// Express and Connect would call an app's `handle` directly, and so go around the wrapper.
const NOT_COPIED: readonly PropertyKey[] = ['prototype', 'arguments', 'caller', 'handle'];

/** Copies the own properties, `name` and `length` among them, and the metadata, where NestJS keeps guards. */
export function copyMetadata<F extends object>(original: object, replacement: F): F {
  for (const key of Reflect.ownKeys(original)) {
    const descriptor = Object.getOwnPropertyDescriptor(original, key);
    if (descriptor && !NOT_COPIED.includes(key)) Object.defineProperty(replacement, key, descriptor);
  }
  const api = Reflect as MetadataApi;
  for (const key of api.getMetadataKeys?.(original) ?? []) {
    api.defineMetadata?.(key, api.getMetadata?.(key, original), replacement);
  }
  return replacement;
}

/** Any route handler. It is a method's type, so that one which takes Express's request and response fits. */
export type Handler = { handle(req: IncomingMessage, res: ServerResponse, next: Next): unknown }['handle'];

/** Works on a handler in three ways: by wrapping it, by decorating a method, or as middleware before it. */
export interface Wrapper<Req = IncomingMessage, Res = ServerResponse> {
  /** Wraps a handler, or decorates a method. */
  <H extends Handler>(handler: H, context?: ClassMethodDecoratorContext): H;
  /** Decorates a method under `experimentalDecorators`. */
  <H extends Handler>(
    target: object,
    key: string | symbol,
    descriptor: TypedPropertyDescriptor<H>,
  ): TypedPropertyDescriptor<H>;
  /** As middleware. */
  (req: Req, res: Res, next: Next): void;
}

/** One request on its way through a wrapper. */
export interface WrapperCall extends Continuation {
  /** Called when a wrapped handler fails, or passes the request on with `next()`. */
  onLeave?: (failed: boolean) => void;
  /** Whether what is wrapped is an error handler, which must not be skipped. */
  handlesError?: boolean;
}

export type Behaviour = (req: IncomingMessage, res: ServerResponse, wrapperCall: WrapperCall) => unknown;

export type AnyHandler = (this: unknown, ...args: unknown[]) => unknown;

const isError = (value: unknown): boolean => Boolean(value) && value !== 'route' && value !== 'router';

function failTo(next: unknown): (error: unknown) => void {
  return (error) => {
    if (typeof next !== 'function') throw error;
    (next as Next)(error || new Error('The handler failed without an error'));
  };
}

function wrap(name: string, handler: AnyHandler, behaviour: Behaviour): AnyHandler {
  const wrapped: AnyHandler = function (...args) {
    const { req, res, nextAt, handlesError } = readCall(args, name);
    const next = nextAt === -1 ? undefined : (args[nextAt] as Next);
    const request = req as IncomingMessage & { next?: Next };
    const routerNext = request.next;
    let deferred = false;
    let left = false;
    const leave = (failed: boolean): void => {
      if (left) return;
      left = true;
      if (routerNext) request.next = routerNext;
      wrapperCall.onLeave?.(failed);
    };
    const leaving =
      (continuation: Next): Next =>
      (...given) => {
        leave(isError(given[0]));
        return continuation(...given);
      };
    const proceed = (): unknown => {
      // `res.render` and `res.sendFile` report their errors through `req.next`.
      if (routerNext) request.next = leaving(routerNext);
      let result;
      try {
        result = handler.apply(this, next ? args.with(nextAt, leaving(next)) : args);
      } catch (error) {
        leave(true);
        // Express 4 and Connect catch a synchronous throw. After an async step it would be an unhandled rejection.
        if (deferred) return wrapperCall.fail(error);
        throw error;
      }
      if (!isThenable(result)) return result;
      return result.then(undefined, (error: unknown) => {
        leave(true);
        throw error;
      });
    };
    const wrapperCall: WrapperCall = { proceed, fail: failTo(next), handlesError };
    const result = behaviour(request, res, wrapperCall);
    deferred = true;
    return result;
  };
  return copyMetadata(handler, wrapped);
}

/** Whether these are the arguments of a method decorator under `experimentalDecorators`. */
export function isLegacyDecoration([, key, descriptor]: readonly unknown[]): boolean {
  const hasKey = typeof key === 'string' || typeof key === 'symbol';
  return hasKey && typeof (descriptor as PropertyDescriptor | null | undefined)?.value === 'function';
}

/** Only a class has a `prototype` that cannot be replaced, unless the function is frozen. */
const isClass = (value: object): boolean =>
  Object.getOwnPropertyDescriptor(value, 'prototype')?.writable === false && !Object.isFrozen(value);

/** Gives a behaviour all the call forms of a `Wrapper`. */
export function createWrapper<Req, Res>(name: string, behaviour: Behaviour): Wrapper<Req, Res> {
  // It has three parameters, because Express takes a function with four for an error handler.
  const wrapper = (first: unknown, second: unknown, third: unknown): unknown => {
    if (typeof third === 'function' && typeof first === 'object') {
      const wrapperCall = { proceed: () => (third as Next)(), fail: failTo(third) };
      return behaviour(first as IncomingMessage, second as ServerResponse, wrapperCall);
    }
    const isLegacy = typeof second === 'string' || typeof second === 'symbol';
    const descriptor = isLegacy ? (third as PropertyDescriptor | undefined) : undefined;
    const handler: unknown = isLegacy ? descriptor?.value : first;
    if (typeof handler !== 'function') {
      throw invalid(`${name}: its argument`, 'a handler, a method or (req, res, next)', handler);
    }
    if (isClass(handler)) throw new TypeError(`${name}: it decorates a method, not a class`);
    const wrapped = wrap(name, handler as AnyHandler, behaviour);
    // The descriptor is changed in place, because NestJS's `applyDecorators` ignores what is returned.
    return descriptor ? Object.assign(descriptor, { value: wrapped }) : wrapped;
  };
  return Object.defineProperty(wrapper, 'name', { value: name }) as Wrapper<Req, Res>;
}
