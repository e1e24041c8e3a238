import { promisify } from 'node:util';
import { Eta } from 'eta';
import { Eta as Eta45 } from 'eta45';
import { Liquid } from 'liquidjs';
import nunjucks from 'nunjucks';
import { addEtaCache, addLiquidCache, addNunjucksCache } from 'cachepage';

const DATA = { list: [1, 2, 3], text: '<i>', object: { a: 1, b: 2 }, map: new Map([['a', 1]]) };
const cached = (body, args = 'a') => `{% cache 9 ${args} %}${body}{% endcache %}`;
const uncached = (source) => source.replace(/{% (end)?cache.*?%}/g, '');
const BLOCK = cached('<b>{{ text }}</b>');
const FILES = {
  part: BLOCK,
  base: '[{% block main %}<p>{% endblock %}]',
  loop: '{% for n in list %}{% block main %}{% endblock %}{% endfor %}',
  frame: cached('{% block main %}{% endblock %}'),
  varied: cached('{% block main %}{% endblock %}', 'a text'),
  stop: '{% break %}',
};
const filesWith = (change) =>
  Object.fromEntries(Object.entries(FILES).map(([name, text]) => [name, change(text)]));

function environmentOf(files) {
  const loader = { getSource: (path) => ({ src: files[path], path }) };
  const environment = new nunjucks.Environment(loader, { autoescape: true });
  addNunjucksCache(environment);
  return environment;
}

function renderNunjucks(source, change = String) {
  const environment = environmentOf({ ...filesWith(change), page: change(source) });
  return promisify(environment.render.bind(environment))('page', DATA);
}

function renderLiquid(source, change = String) {
  const engine = new Liquid({ templates: filesWith(change) });
  addLiquidCache(engine);
  return engine.parseAndRender(change(source), DATA);
}

describe.each([
  [
    'Nunjucks',
    renderNunjucks,
    [
      `{% if text %}${BLOCK}{% endif %}!`,
      cached(`<p>{% if text %}${BLOCK}{% endif %}`, 'outer'),
      `{% extends "base" %}{% block main %}${cached('<b>{{ super() }}')}{% endblock %}`,
      `{% asyncAll n in list %}${cached('<b>{{ n }}', 'a n')}{% endall %}`,
      '{% asyncEach n in list %}{% include "part" %}{% endeach %}',
      `{% include "part" %}${cached('x', 'b')}`,
      cached('{% set x %}<b>{% endset %}{% filter upper %}a{{ x }}{% endfilter %}'),
      `{% raw %}{% set x %}{% endraw %}${BLOCK}`,
      ...['object', '{}', 'map', '[[1, 2]]', '[]', 'missing or {}'].map(
        (value) => `{% for k, v in ${value} %}${cached('{{ k }}={{ v }}', 'a k')}{% else %}none{% endfor %}!`,
      ),
      cached(
        `{% for k, v in object %}{% for k, w in {} %}${BLOCK}{% else %}{{ v }}{% endfor %}{% else %}none{% endfor %}`,
        'outer',
      ),
      `${BLOCK}{% for k, v in object %}{% if v > 5 %}${BLOCK}{% endif %}{% else %}none{% endfor %}`,
    ],
    [
      [`{% set x %}{% if text %}${BLOCK}{% endif %}{% endset %}{{ x }}`, 'inside {% set %}'],
      [`{% filter upper %}${BLOCK}{% endfilter %}`, 'inside {% filter %}'],
      [`{% call box() %}${BLOCK}{% endcall %}`, 'inside {% call %}'],
      [`{% macro box() %}${BLOCK}{% endmacro %}{{ box() }}`, 'inside {% macro %}'],
      [`{% switch 1 %}{% case 1 %}${BLOCK}{% endswitch %}`, 'inside {% switch %}'],
      [`{% for n in [] %}{% else %}${BLOCK}{% endfor %}`, 'the {% else %} of a loop'],
      [cached('{% extends "base" %}'), 'skip the {% extends %}'],
      ['{% for n in list %}{% include "part" %}{% endfor %}', 'did not wait'],
      [`{% if text %}{% include "part" %}{% endif %}${cached('x', 'b')}`, 'did not wait'],
      ['{% set x %}{% include "part" %}{% endset %}{{ x }}', 'did not wait'],
      [cached('{% if text %}{% include "part" %}{% endif %}', 'outer'), 'did not wait'],
      [`{% extends "loop" %}{% block main %}${BLOCK}{% endblock %}`, 'did not wait'],
      [`${BLOCK}{{ missing() }}`, 'Unable to call `missing`'],
    ],
  ],
  [
    'LiquidJS',
    renderLiquid,
    [
      cached('{% for n in list %}{{ n }}{% break %}{% endfor %}!'),
      `{% layout "base" %}{% block main %}${cached('{{ block.super }}x')}{% endblock %}`,
      '{% layout "varied" %}{% block main %}x{% endblock %}',
      `{% capture x %}${BLOCK}{% endcapture %}{{ x | upcase }}`,
      cached('{% comment %}{% cache %}{% endcomment %}x', 'a "b|c"'),
    ],
    [
      [`{% for n in list %}${cached('{% break %}')}{% endfor %}`, 'skip the {% break %}'],
      [`{% for n in list %}${cached('{% continue %}')}{% endfor %}`, 'skip the {% continue %}'],
      [`{% for n in list %}${cached('{% include "stop" %}')}{% endfor %}`, 'skip the {% break %}'],
      [`{% layout "base" %}${cached('{% block main %}x{% endblock %}')}`, 'skip the {% block %}'],
      ['{% layout "frame" %}{% block main %}x{% endblock %}', 'Vary it on the page'],
      [cached('x', 'a text | append: "b"'), 'cannot have a filter'],
      [cached('x', 'a text == "b"'), 'cannot have the operator =='],
    ],
  ],
])('in %s', (_, render, working, refused) => {
  test.each(working)('%s gives what it would without the cache', async (source) => {
    const plain = await render(source, uncached);
    expect([await render(source), await render(source)]).toEqual([plain, plain]);
  });

  test.each(refused)('%s is an error each time', async (source, message) => {
    await expect(render(source)).rejects.toThrow(message);
    await expect(render(source)).rejects.toThrow(message);
  });
});

test('a Nunjucks render with no callback is an error only if it has a block', () => {
  const environment = environmentOf(FILES);
  expect(environment.render('base')).toBe('[<p>]');
  expect(() => environment.renderString(BLOCK, DATA)).toThrow('needs an asynchronous render');
});

function renderEta(Engine, before, body, data) {
  const engine = new Engine();
  addEtaCache(engine);
  engine.loadTemplate('@base', '[<%~ it.body %>]', { async: true });
  return engine.renderStringAsync(
    `${before}<%~ await cacheFragment('a', async () => { %>${body}<% }) %>)`,
    data,
  );
}

test.each([
  ['4.5', Eta45],
  ['4.6', Eta],
])('Eta %s caches what a block prints', async (_, Engine) => {
  await expect(renderEta(Engine, '', '<% layout("@base") %>', {})).rejects.toThrow('skip the layout()');
  for (const text of ['<i>', 'other'])
    expect(await renderEta(Engine, '<% layout("@base") %>(', '<b><%= it.text %>', { text })).toBe(
      '[(<b>&lt;i&gt;)]',
    );
});

test("to fill a layout's block inside an Eta cache block is an error", async () => {
  const render = renderEta(Eta, '<% layout("@base") %>', '<% block("a", () => { %>x<% }) %>', {});
  await expect(render).rejects.toThrow('block() in it');
});
