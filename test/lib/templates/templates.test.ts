import { rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import ejs from 'ejs';
import { Eta } from 'eta';
import express from 'express';
import Handlebars from 'handlebars';
import { Liquid } from 'liquidjs';
import nunjucks from 'nunjucks';
import pug from 'pug';
import {
  addEtaCache,
  addLiquidCache,
  addNunjucksCache,
  cache,
  cacheFragment,
  caches,
  configureCaches,
  ejsWithCache,
  expireTags,
  makeTemplateFragmentKey,
} from 'cachepage';
import { stopClock } from '../../support/http';
import { tempDir } from '../../support/servers';

function liquid(source, data) {
  const engine = new Liquid({ outputEscape: 'escape' });
  addLiquidCache(engine);
  return engine.parseAndRender(source, data);
}

function nunjucksRender(source, data) {
  const environment = new nunjucks.Environment(null, { autoescape: true });
  addNunjucksCache(environment);
  return promisify(environment.renderString.bind(environment))(source, data);
}

function eta(source, data) {
  const engine = new Eta();
  addEtaCache(engine);
  return engine.renderStringAsync(source, data);
}

async function ejsRender(source, data) {
  const views = tempDir();
  writeFileSync(join(views, 'page.ejs'), source);
  writeFileSync(join(views, 'sidebar.ejs'), '<b><%= user.name %> <%= user.runs %></b>');
  const app = express().set('views', views).engine('ejs', ejsWithCache(ejs));
  return promisify(app.render.bind(app))('page.ejs', data).finally(() => rmSync(views, { recursive: true }));
}

const recipe = (compile, page, part) => async (_, data) =>
  compile(page)({
    sidebar: await cacheFragment('sidebar', { varyOn: [data.user.name] }, () => compile(part)(data)),
  });

/** A user whose `runs` tells how often a block's body has run. */
function counting() {
  let runs = 0;
  return (name) => {
    let run;
    return {
      user: {
        name,
        get runs() {
          return (run ??= ++runs);
        },
      },
    };
  };
}

const BLOCK = '[{% cache 500 sidebar user.name %}<b>{{ user.name }} {{ user.runs }}</b>{% endcache %}]';

test.each([
  ['LiquidJS', liquid, BLOCK],
  ['Nunjucks', nunjucksRender, BLOCK],
  [
    'Eta',
    eta,
    "[<%~ await cacheFragment('sidebar', { varyOn: [it.user.name] }, async () => { %><b><%= it.user.name %> <%= it.user.runs %></b><% }) %>]",
  ],
  [
    'EJS',
    ejsRender,
    "[<%- await cacheFragment('sidebar', { varyOn: [user.name] }, () => include('sidebar')) %>]",
  ],
  ['Pug', recipe(pug.compile, '| [!{sidebar}]', 'b #{user.name} #{user.runs}'), ''],
  ['Handlebars', recipe(Handlebars.compile, '[{{{sidebar}}}]', '<b>{{user.name}} {{user.runs}}</b>'), ''],
])('%s: the body runs once for each variant, escaped the same on a hit', async (_, render, source) => {
  const as = counting();
  const seen = [];
  for (const name of ['<i>', '<i>', 'bob']) seen.push(await render(source, as(name)));
  await cache.delete(makeTemplateFragmentKey('sidebar', ['<i>']));
  seen.push(await render(source, as('<i>')));
  expect(seen).toEqual([
    '[<b>&lt;i&gt; 1</b>]',
    '[<b>&lt;i&gt; 1</b>]',
    '[<b>bob 2</b>]',
    '[<b>&lt;i&gt; 3</b>]',
  ]);
});

describe.each([
  ['LiquidJS', liquid],
  ['Nunjucks', nunjucksRender],
])('the block of %s', (_, render) => {
  test.each([
    ['ttl sidebar', [], 60],
    ['"2 minutes" "sidebar" 7, user.name', [7, 'ann'], 120],
    ['None sidebar', [], null],
    ['sidebar', [], 300],
    ['sidebar user.name', ['ann'], 300],
    ['"sidebar" ttl missing', [60, undefined], 300],
  ])('takes the arguments %s', async (args, varyOn, seconds) => {
    stopClock(0);
    await render(`{% cache ${args} %}x{% endcache %}`, { ttl: 60, user: { name: 'ann' } });
    const entry = await cache.getEntry(makeTemplateFragmentKey('sidebar', varyOn));
    expect([entry.value, entry.expiresAt]).toEqual(['x', seconds && new Date(seconds * 1000)]);
  });

  test('uses its alias, or else template_fragments', async () => {
    configureCaches({ other: 'memory://', template_fragments: 'memory://' });
    await render('{% cache 9 a using="other" %}1{% endcache %}{% cache 9 a %}2{% endcache %}', {});
    const inCache = (alias) => caches.get(alias).get(makeTemplateFragmentKey('a'));
    expect(await Promise.all(['other', 'template_fragments', 'default'].map(inCache))).toEqual([
      '1',
      '2',
      undefined,
    ]);
  });

  test('nests, works in a loop, and takes on the tags of an inner block', async () => {
    const source =
      '{% cache 9 outer %}{% for id in ids %}{% cache 9 inner id tags=id %}{{ id }}{{ n }} {% endcache %}{% endfor %}{% endcache %}';
    const at = (n) => render(source, { ids: ['a', 'b'], n });
    expect([await at(1), await at(2), await expireTags('b').then(() => at(3))]).toEqual([
      'a1 b1 ',
      'a1 b1 ',
      'a1 b3 ',
    ]);
  });

  test.each([
    ['{% cache %}x{% endcache %}', 'it needs a name'],
    ['{% cache 500 %}x{% endcache %}', 'it needs a name'],
    ['{% cache sidebar lang %}x{% endcache %}', 'the timeout sidebar is undefined'],
    ['{% cache soon a %}x{% endcache %}', 'timeout must be seconds'],
    ['{% cache 9 a usin="b" %}x{% endcache %}', 'unknown argument "usin"'],
    ['{% cache 9 a using="b" %}x{% endcache %}', 'unknown cache "b"'],
    ['{% cache 9 a %}x', /endcache|end of file/],
    ['{% cache 9 a %}{% include "missing" %}{% endcache %}', 'missing'],
  ])('%s is an error', async (source, message) => {
    await expect(render(source, { soon: 'soon' })).rejects.toThrow(message);
  });
});

test('fragment keys differ wherever what they vary on does', () => {
  const lists = [
    [],
    [''],
    [undefined],
    ['null'],
    ['a', 'b'],
    ['a:b'],
    [['a', 'b']],
    [{ id: 1 }],
    [{ id: 2 }],
    [new Set([1])],
    [new Set([2])],
    [new Date(0)],
    [new Date(1)],
  ];
  const keys = [
    ...lists.map((varyOn) => makeTemplateFragmentKey('a b', varyOn)),
    makeTemplateFragmentKey('a_b'),
  ];
  expect(new Set(keys).size).toBe(keys.length);
  expect(makeTemplateFragmentKey('a', [7, { a: 1, b: 2 }])).toBe(
    makeTemplateFragmentKey('a', ['7', { b: 2, a: 1 }]),
  );
  expect(() => makeTemplateFragmentKey('a', [new (class User {})()])).toThrow(
    'pass an id in place of an object',
  );
});

test('a render that gives no string is an error', async () => {
  await expect(cacheFragment('a', () => {})).rejects.toThrow('the result of render must be a string');
});
