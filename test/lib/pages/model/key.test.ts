import fc from 'fast-check';
import { CacheCore } from '../../../../lib/cache/core/core';
import { namespaceOf, storeKey } from '../../../../lib/cache/config/keys';
import { pageKey } from '../../../../lib/pages/model/key';
import { resolveOptions } from '../../../../lib/pages/model/settings';
import { variantOf } from '../../../../lib/pages/store/variants';
import { inMatrix } from '../../../support/matrix';

// Few characters, and those that the encodings use, so that any ambiguity would show.
const text = fc.string({
  unit: fc.constantFrom('1', '0', ':', '-', '#', ' ', '\ud800', '\ud801'),
  maxLength: 2,
});
const maybe = fc.option(text, { nil: undefined, freq: 3 });

function expectOneToOne(inputs, keyOf) {
  const length = inMatrix(1500, 500);
  fc.assert(
    fc.property(fc.array(inputs, { minLength: length, maxLength: length }), (all) => {
      expect(new Set(all.map(keyOf)).size).toBe(new Set(all.map((input) => JSON.stringify(input))).size);
    }),
    { numRuns: inMatrix(8, 1) },
  );
}

const core = new CacheCore('dummy://', 'test');

function keyOf({
  host = '',
  url = '/',
  secure = false,
  keyPrefix = '',
  parts = [],
  cookies = '',
  id = undefined,
  layer = 0,
}) {
  const settings = resolveOptions(
    { keyPrefix, key: () => parts, cache: require('cachepage').cache },
    'site',
    'test',
  );
  return pageKey(
    { url, headers: { host }, socket: { encrypted: secure } },
    { getHeader: () => undefined },
    settings,
    core,
    { cookies, id },
    layer,
  ).id;
}

// Neighbouring parts together, because that is where text could slide from one into the other.
test.each([
  { layer: fc.nat(11), keyPrefix: text, secure: fc.boolean() },
  { secure: fc.boolean(), host: text, url: text },
  { url: text, cookies: text, id: maybe },
  { id: maybe, parts: fc.array(maybe, { maxLength: 2 }) },
])('requests that differ never share a key (%#)', (parts) => {
  expectOneToOne(fc.record(parts), keyOf);
});

test('different values of varied headers never share a variant', () => {
  expectOneToOne(fc.record({ a: maybe, b: maybe, c: maybe }), (headers) =>
    variantOf(['a', 'b', 'c'], headers),
  );
});

test('different prefixes and keys never share a key in the store', () => {
  expectOneToOne(fc.tuple(text, text), ([prefix, key]) => storeKey(namespaceOf(prefix), key));
});
