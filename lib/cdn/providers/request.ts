// One call to a provider's purge API.
import { isObject } from '../../common/checks';
import { messageOf } from '../../common/errors';
import { deltaSeconds } from '../../http/cache-control';
import { parseHttpDate } from '../../http/date';
import { RateLimited } from '../provider';

export interface Answer {
  status: number;
  headers: Headers;
  /** Empty unless the body is a JSON object. */
  json: Record<string, unknown>;
}

const MAX_DETAIL = 200;

function parse(text: string): Answer['json'] {
  try {
    const json: unknown = JSON.parse(text);
    return isObject(json) ? json : {};
  } catch {
    return {};
  }
}

export async function request(url: string, init: RequestInit): Promise<Answer> {
  let problem: string;
  try {
    // Following a redirect would hand the token to another host.
    const response = await fetch(url, { ...init, redirect: 'manual' });
    return { status: response.status, headers: response.headers, json: parse(await response.text()) };
  } catch (error) {
    // The message of `fetch` itself is always "fetch failed".
    problem = messageOf((error as Error).cause ?? error);
  }
  // It has no cause, because a parser's error holds the bytes of the answer, which may quote the token.
  throw new Error(problem);
}

/** RFC 9110 §10.2.3, in milliseconds. */
function retryAfter(headers: Headers): number | undefined {
  const value = headers.get('retry-after') ?? undefined;
  const seconds = deltaSeconds(value);
  if (seconds !== undefined) return seconds * 1000;
  const date = parseHttpDate(value);
  return date === undefined ? undefined : date - Date.now();
}

/** The error for an answer that is no success. `detail` is the provider's text, which may quote the token. */
export function refusal({ status, headers }: Answer, detail: unknown, token?: string): Error {
  const text = typeof detail === 'string' ? detail : '';
  const safe = (token ? text.replaceAll(token, '***') : text).replace(/\s+/g, ' ').slice(0, MAX_DETAIL);
  const answer = `status ${status}${safe && `, ${safe}`}`;
  if (status === 429) return new RateLimited(`it is limiting the rate (${answer})`, retryAfter(headers));
  const isToken = token !== undefined && (status === 401 || status === 403);
  return new Error(`it refused the ${isToken ? 'token' : 'purge'} (${answer})`);
}
