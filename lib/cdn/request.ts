// One call to a CDN's purge API.
import { isObject } from '../common/checks';
import { messageOf } from '../common/errors';
import { deltaSeconds } from '../http/cache-control';
import { parseHttpDate } from '../http/date';
import { RateLimited, type Provider } from './provider';

/** `json` is empty unless the body is a JSON object. */
type Answer = Pick<Response, 'status' | 'headers'> & { json: Record<string, unknown> };

/** One server, service or zone that is purged over HTTP. */
export interface Service extends Pick<Provider, 'dialect' | 'batchSize' | 'rate'> {
  id: string;
  token?: string;
  /** What its URL may set besides `endpoint` and `deadline`. */
  settings?: string[];
  endpoint: string;
  path: string;
  request(labels: string[]): RequestInit;
  confirms(answer: Answer, labels: string[]): boolean;
  /** The reason for a refusal, which may quote the token. */
  explain(answer: Answer): unknown;
}

const MAX_DETAIL = 200;

async function fetchAnswer(url: string, init: RequestInit): Promise<Answer> {
  // Following a redirect would hand the token to another host.
  const response = await fetch(url, { ...init, redirect: 'manual' });
  const json: unknown = await response.json().catch((error: Error) => {
    if (error.name !== 'SyntaxError') throw error;
  });
  return { status: response.status, headers: response.headers, json: isObject(json) ? json : {} };
}

/** RFC 9110 §10.2.3, in milliseconds. */
function retryAfter(headers: Headers): number | undefined {
  const value = headers.get('retry-after') ?? undefined;
  const seconds = deltaSeconds(value);
  if (seconds !== undefined) return seconds * 1000;
  const date = parseHttpDate(value);
  return date === undefined ? undefined : date - Date.now();
}

export async function requestPurge(service: Service, labels: string[], deadline: number): Promise<void> {
  const { endpoint, path, token } = service;
  const init = { ...service.request(labels), signal: AbortSignal.timeout(deadline) };
  const answer = await fetchAnswer(endpoint + path, init).catch((error: Error) => {
    // The message of `fetch` itself is always "fetch failed". Its cause is not kept, because a parser's error
    // holds the bytes of the answer, which may quote the token.
    throw new Error(messageOf(error.cause ?? error));
  });
  const { status, headers } = answer;
  if (status === 200 && service.confirms(answer, labels)) return;
  const reason = service.explain(answer);
  const text = reason && typeof reason === 'string' ? reason : 'no confirmation';
  const safe = (token ? text.replaceAll(token, '***') : text).replace(/\s+/g, ' ').slice(0, MAX_DETAIL);
  const detail = `status ${status}, ${safe}`;
  if (status === 429) throw new RateLimited(`it is limiting the rate (${detail})`, retryAfter(headers));
  throw new Error(`it refused the ${token && [401, 403].includes(status) ? 'token' : 'purge'} (${detail})`);
}
