// Wrappers that answer conditional requests without running the handler.
import type { IncomingMessage, ServerResponse } from 'node:http';
import { types } from 'node:util';
import { checkFunction, invalid, isThenable, readOptions } from '../lib/common/errors';
import { evaluatePreconditions, type Validators } from '../lib/http/conditional';
import { formatHttpDate, parseHttpDate } from '../lib/http/fields';
import type { AppReq, AppRes } from '../lib/http/types';
import { beforeHead } from '../lib/internals/hooks';
import { createWrapper, type Wrapper, type WrapperCall } from './wrapper';

/** Returns one of a resource's validators, or nothing if the resource does not exist. */
export type ValidatorFunction<T, Req = IncomingMessage, Res = ServerResponse> = (
  req: Req,
  res: Res,
) => T | null | undefined | PromiseLike<T | null | undefined>;

/** How to learn a resource's validators without rendering it. */
export interface ConditionOptions<Req = IncomingMessage, Res = ServerResponse> {
  /** A version of any kind. It is quoted for you, unless it is an entity tag already. */
  etag?: ValidatorFunction<string | number, Req, Res>;
  /** A `Date`, milliseconds since the epoch, or an HTTP or ISO date. */
  lastModified?: ValidatorFunction<Date | number | string, Req, Res>;
}

function toEtag(value: unknown): string | undefined {
  if (value === undefined || value === null) return undefined;
  if (typeof value !== 'string' && !Number.isFinite(value))
    throw invalid('condition: etag()', 'a string', value);
  const text = (value as string).toString();
  if (/^(W\/)?"[!#-~]*"$/.test(text)) return text;
  const escape = (run: string): string => Buffer.from(run).toString('hex').replace(/../g, '%$&');
  return `"${text.replace(/[^!#$&-~]+/g, escape)}"`;
}

function toHttpDate(value: unknown): string | undefined {
  if (value === undefined || value === null) return undefined;
  const isIso = typeof value === 'string' && /^\d{4}-\d\d-\d\d/.test(value);
  let time = typeof value === 'string' ? parseHttpDate(value) : undefined;
  if (types.isDate(value) || typeof value === 'number' || isIso) time = new Date(value).getTime();
  if (time === undefined || Number.isNaN(time))
    throw invalid('condition: lastModified()', 'a valid Date', value);
  return formatHttpDate(time);
}

/** Sets the headers before the handler runs, so that `res.send` makes no ETag of its own. */
function announce(res: ServerResponse, { etag, lastModified }: Validators, wrapperCall: WrapperCall): void {
  const headers = Object.entries({ ETag: etag, 'Last-Modified': lastModified });
  for (const [name, value] of headers) if (value !== undefined) res.setHeader(name, value);
  const retract = (): void => {
    if (res.headersSent) return;
    for (const [name, value] of headers) if (res.getHeader(name) === value) res.removeHeader(name);
  };
  wrapperCall.onLeave = retract;
  beforeHead(res, () => res.statusCode >= 400 && retract());
}

/**
 * Answers 304 or 412 without running the handler, by the preconditions of RFC 9110. It guards writes too:
 * a PUT whose `If-Match` is out of date gets a 412.
 */
export function condition<
  Req extends IncomingMessage = IncomingMessage,
  Res extends ServerResponse = ServerResponse,
>(options: ConditionOptions<AppReq<Req>, AppRes<Res>>): Wrapper<Req, Res> {
  const compute = readOptions(options, 'condition', (read) => ({
    etag: read('etag', checkFunction),
    lastModified: read('lastModified', checkFunction),
  }));
  if (!(compute.etag ?? compute.lastModified))
    throw new TypeError('condition: it needs etag, lastModified or both');

  const toValidators = ([tag, date]: unknown[]): Validators => ({
    etag: toEtag(tag),
    lastModified: toHttpDate(date),
  });
  return createWrapper('condition', (req, res, wrapperCall) => {
    // RFC 9110 §13.2.1: preconditions do not apply to a request that has failed.
    if (wrapperCall.handlesError) return wrapperCall.proceed();
    const decide = (validators: Validators): unknown => {
      const exists = (validators.etag ?? validators.lastModified) !== undefined;
      const status = evaluatePreconditions(req.method, req.headers, validators, exists);
      // After a write, the validators would describe a version that no longer exists.
      if (req.method === 'GET' || req.method === 'HEAD') announce(res, validators, wrapperCall);
      if (status === undefined) return wrapperCall.proceed();
      res.statusCode = status;
      return void res.end();
    };
    const tag = compute.etag?.(req as AppReq<Req>, res as AppRes<Res>);
    const ask = (): unknown => compute.lastModified?.(req as AppReq<Req>, res as AppRes<Res>);
    // If the second throws while the first is pending, neither failure may become an unhandled rejection.
    const answers = [tag, isThenable(tag) ? Promise.resolve().then(ask) : ask()];
    if (!answers.some(isThenable)) return decide(toValidators(answers));
    return Promise.all(answers)
      .then(toValidators)
      .then(
        (validators) => (res.headersSent ? undefined : decide(validators)),
        (error: unknown) => wrapperCall.fail(error),
      );
  });
}

/** `condition` with only an ETag. */
export function etag<
  Req extends IncomingMessage = IncomingMessage,
  Res extends ServerResponse = ServerResponse,
>(compute: ValidatorFunction<string | number, AppReq<Req>, AppRes<Res>>): Wrapper<Req, Res> {
  return condition<Req, Res>({ etag: checkFunction(compute, 'etag: its argument') });
}

/** `condition` with only a Last-Modified. */
export function lastModified<
  Req extends IncomingMessage = IncomingMessage,
  Res extends ServerResponse = ServerResponse,
>(compute: ValidatorFunction<Date | number | string, AppReq<Req>, AppRes<Res>>): Wrapper<Req, Res> {
  return condition<Req, Res>({ lastModified: checkFunction(compute, 'lastModified: its argument') });
}
