// The grammar that all header fields share (RFC 9110 §5).

export type FieldValue = string | number | readonly string[] | undefined;
/** Header fields by lower-case name. */
export type Fields = Readonly<Record<string, FieldValue>>;

const TOKEN = /^[!#$%&'*+.^_`|~\w-]+$/;

export function isToken(text: unknown): text is string {
  return typeof text === 'string' && TOKEN.test(text);
}

/** A field's lines as one value (§5.3). Anything else, such as an inherited `constructor`, is absent. */
export function fieldText(value: FieldValue): string | undefined {
  if (typeof value === 'string') return value;
  if (typeof value === 'number') return String(value);
  return Array.isArray(value) ? value.join(', ') : undefined;
}

function closingQuote(text: string, open: number): number {
  for (let i = open + 1; i < text.length; i++) {
    if (text[i] === '\\') i++;
    else if (text[i] === '"') return i;
  }
  return -1;
}

/**
 * The non-empty members of a list (§5.6.1), in linear time. A quote that never closes is an ordinary
 * character, so that it cannot hide a `private` behind it.
 */
export function splitList(text: string, separators = ','): string[] {
  const members: string[] = [];
  let start = 0;
  let quotesClose = true;
  for (let i = 0; i <= text.length; i++) {
    if (i === text.length || separators.includes(text.charAt(i))) {
      const member = text.slice(start, i).trim();
      if (member !== '') members.push(member);
      start = i + 1;
    } else if (quotesClose && text[i] === '"' && text[i - 1] === '=') {
      const end = closingQuote(text, i);
      if (end === -1) quotesClose = false;
      else i = end;
    }
  }
  return members;
}

// RFC 9110 §7.6.1 and RFC 9111 §3.1.
const HOP_BY_HOP: ReadonlySet<string> = new Set([
  'connection',
  'keep-alive',
  'proxy-authenticate',
  'proxy-authentication-info',
  'proxy-authorization',
  'proxy-connection',
  'te',
  'transfer-encoding',
  'upgrade',
]);

/** The names of the fields of a message that concern one connection only. */
export function hopByHop(fields: Fields): ReadonlySet<string> {
  const connection = fieldText(fields.connection);
  return connection ? new Set([...HOP_BY_HOP, ...splitList(connection.toLowerCase())]) : HOP_BY_HOP;
}

/** The fields that describe a body, which a 304 leaves out (§15.4.5). */
export const BODY_FIELDS = ['content-type', 'content-length', 'content-encoding', 'content-language'];

export function hasBody(status: number): boolean {
  return status >= 200 && status !== 204 && status !== 304;
}

/** Matches names against patterns in which `*` stands for any text. */
export function nameMatcher(patterns: readonly string[]): (name: string) => boolean {
  const exact = new Set(patterns);
  const globs = patterns.filter((pattern) => pattern.includes('*')).map((pattern) => pattern.split('*'));
  return (name) => exact.has(name) || globs.some((parts) => matchesGlob(name, parts));
}

// Not a regular expression: with several stars, a visitor's long name could make that backtrack.
function matchesGlob(name: string, parts: string[]): boolean {
  const [first = '', last = ''] = [parts[0], parts.at(-1)];
  if (!name.startsWith(first) || !name.endsWith(last)) return false;
  let at = first.length;
  for (const part of parts.slice(1, -1)) {
    const found = name.indexOf(part, at);
    if (found === -1) return false;
    at = found + part.length;
  }
  return at <= name.length - last.length;
}

/** A field's name as it is usually spelt. */
export const titleCase = (name: string): string => name.replace(/\b[a-z]/g, (letter) => letter.toUpperCase());
