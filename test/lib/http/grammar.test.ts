import fc from 'fast-check';
import { formatCacheControl, parseCacheControl, parseTargeted } from '../../../lib/http/cache-control';
import { parseHttpDate } from '../../../lib/http/fields';
import { nameMatcher, splitList } from '../../../lib/http/fields';
import { pathSegments } from '../../../lib/http/url';
import { mergeVary, parseVary } from '../../../lib/http/vary';
import { inMatrix } from '../../support/matrix';

const pieces = fc.constantFrom(
  '"',
  '="',
  '\\',
  ',',
  ';',
  ' ',
  '\t',
  '=',
  '*',
  'max-age',
  'private',
  '9',
  'x',
  '%',
);
const anyHeader = fc.oneof(fc.string({ unit: 'binary' }), fc.string({ unit: pieces, maxLength: 30 }));

test('the parsers take any string', () => {
  fc.assert(
    fc.property(anyHeader, (text) => {
      for (const parse of [parseCacheControl, parseTargeted, parseVary, parseHttpDate, pathSegments]) {
        expect(() => parse(text)).not.toThrow();
      }
    }),
  );
});

test('writing Cache-Control and reading it again changes nothing', () => {
  fc.assert(
    fc.property(anyHeader, (text) => {
      const directives = parseCacheControl(text);
      expect([...parseCacheControl(formatCacheControl(directives))]).toEqual([...directives]);
    }),
  );
});

test('no text ahead of a private or a * can hide it', () => {
  fc.assert(
    fc.property(anyHeader, (text) => {
      expect(parseCacheControl(`${text}, private`).has('private')).toBe(true);
      expect([parseVary(`${text},*`), mergeVary(text, '*')]).toEqual([['*'], '*']);
    }),
  );
});

describe('in linear time', () => {
  const motif = fc.string({ unit: pieces, minLength: 1, maxLength: 5 });

  // Nothing is timed: at this size a quadratic parser needs 10^11 steps, and would never return.
  test('the parsers finish half a megabyte of any repeated motif', () => {
    fc.assert(
      fc.property(motif, (unit) => {
        const text = unit.repeat(500_000 / unit.length);
        expect(splitList(`${text}, last`).at(-1)).toBe('last');
        expect(parseCacheControl(`${text}, no-store`).has('no-store')).toBe(true);
        expect(parseVary(`${text},*`)).toEqual(['*']);
      }),
      { numRuns: inMatrix(25, 5), examples: [['="\\'], [' '], ['x=" '], ['="'], ['=\\"']] },
    );
  });
});

test.each([
  ['Sun, 06 Nov 1994 08:49:37 GMT', 784_111_777_000],
  ['Sunday, 06-Nov-94 08:49:37 GMT', 784_111_777_000],
  ['Sun Nov  6 08:49:37 1994', 784_111_777_000],
  ['SUN, 06 NOV 1994 08:49:37 gmt', 784_111_777_000],
  ['Thursday, 18-Aug-50 02:01:18 GMT', Date.UTC(2050, 7, 18, 2, 1, 18)],
  ...['0', '1994-11-06', 'Sun, 06 Nov 1994 08:49:37 UTC', 'Sun, 6 Nov 1994 08:49:37 GMT'].map((text) => [
    text,
    undefined,
  ]),
  ...['Sun, 31 Nov 1994 08:49:37 GMT', 'Sun, 06 Nov 1994 24:00:00 GMT'].map((text) => [text, undefined]),
])('the date %s is %s', (text, time) => {
  expect(parseHttpDate(text)).toBe(time);
});

test('a name pattern matches as the regular expression for it would', () => {
  const word = (...units) => fc.string({ unit: fc.constantFrom(...units), maxLength: 5 });
  fc.assert(
    fc.property(word('a', 'b', '*'), word('a', 'b'), (pattern, name) => {
      expect(nameMatcher([pattern])(name)).toBe(new RegExp(`^${pattern.replaceAll('*', '.*')}$`).test(name));
    }),
    { numRuns: inMatrix(2000, 300) },
  );
});
