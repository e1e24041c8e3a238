// Finds a value in a response, however it has been escaped there.
import { unescape } from 'node:querystring';
import { decodeEntity } from 'html-entities';

const ESCAPE =
  /&#(x[\da-f]{1,5}|\d{1,6});|&[a-z]\w+;|\\u([\da-f]{4})|\\x([\da-f]{2})|\\(["'/\\])|(?:%[\da-f]{2})+/gi;

function unescapeOne(whole: string, code?: string, unit?: string, byte?: string, literal?: string): string {
  // Not by the library, which reads some numbers as a browser does, and not as the characters that they stood for.
  if (code !== undefined) return String.fromCodePoint(Number(`0${code}`));
  if (whole.startsWith('&')) return decodeEntity(whole);
  const digits = unit ?? byte;
  return digits === undefined ? (literal ?? unescape(whole)) : String.fromCodePoint(parseInt(digits, 16));
}

/** Undoes the escapes of HTML, JSON and URLs, in up to three layers, and the difference of case. */
function plain(text: string): string {
  let result = text;
  for (let layer = 0, before = ''; layer < 3 && result !== before; layer++) {
    before = result;
    result = result.replace(ESCAPE, unescapeOne);
  }
  return result.replaceAll('+', ' ').toLowerCase();
}

// A shorter value is part of many words, so it counts only where it stands alone.
const DISTINCTIVE = 6;
// The start of a long value is enough, as a page may cut it short.
const LONGEST = 16;

const joins = (a: string, b: string): boolean => /^(\p{L}{2}|\p{N}{2})$/u.test(a + b);

/** What a value looks like inside a longer text in Base64, at each of its three possible offsets. */
function base64Forms(value: string): string[] {
  return [0, 1, 2].flatMap((offset) => {
    const bytes = Buffer.from(value).subarray(offset, offset + LONGEST);
    const whole = bytes.subarray(0, bytes.length - (bytes.length % 3));
    return whole.length < DISTINCTIVE ? [] : [whole.toString('base64'), whole.toString('base64url')];
  });
}

/** Tells whether a text shows a value. */
export type Finder = (value: string) => boolean;

export function finderIn(given: string): Finder {
  const text = plain(given);
  return (value) => {
    const wanted = plain(value).trim();
    if (wanted === '') return false;
    // The page's own `%` or `&` may make an escape of a value's start, so look at the text as it stands too.
    if (wanted.length >= DISTINCTIVE && given.includes(unescape(value).slice(0, LONGEST))) return true;
    if (wanted.length >= DISTINCTIVE)
      return [wanted.slice(0, LONGEST), ...base64Forms(value).map(plain)].some((form) => text.includes(form));
    for (let at = text.indexOf(wanted); at !== -1; at = text.indexOf(wanted, at + 1)) {
      const [before, after] = [text.charAt(at - 1), text.charAt(at + wanted.length)];
      if (!joins(before, wanted.charAt(0)) && !joins(wanted.slice(-1), after)) return true;
    }
    return false;
  };
}
