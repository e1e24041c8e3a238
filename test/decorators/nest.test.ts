import 'reflect-metadata';
import { applyDecorators, Controller, Get, Module, Param, Req, Res, UseGuards } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import * as cachepage from 'cachepage';
import { serve } from '../support/http';

const { cachePage, neverCache } = cachepage;
const guard = { canActivate: (context) => context.switchToHttp().getRequest().headers['x-pass'] === 'yes' };
const PASS = { 'x-pass': 'yes' };

/** Serves one controller. Each method is decorated as TypeScript does it under `experimentalDecorators`. */
async function nest(methods) {
  class Pages {}
  methods.forEach(({ decorators, parameters = [Req(), Res()], method }, index) => {
    const key = `method${index}`;
    Pages.prototype[key] = method;
    parameters.forEach((decorate, place) => decorate(Pages.prototype, key, place));
    const descriptor = Object.getOwnPropertyDescriptor(Pages.prototype, key);
    Object.defineProperty(
      Pages.prototype,
      key,
      Reflect.decorate(decorators, Pages.prototype, key, descriptor),
    );
  });
  class Site {}
  Controller()(Pages);
  Module({ controllers: [Pages] })(Site);
  const app = await NestFactory.create(Site, { logger: false, abortOnError: false });
  app.useGlobalFilters({
    catch: (error, host) =>
      host
        .switchToHttp()
        .getResponse()
        .status(error.status ?? 500)
        .send(error.message),
  });
  await app.init();
  return serve(app.getHttpServer());
}

const ORDERS = ['012', '021', '102', '120', '201', '210'];
const HIT = { 'cache-status': 'cachepage; hit' };

describe.each([
  ['cachePage', () => cachePage(60), HIT],
  ['cachePage(function)', () => cachePage(() => 60), HIT],
  ['cachePage in applyDecorators', () => applyDecorators(cachePage(60)), HIT],
  ['neverCache', () => neverCache, { 'cache-control': expect.stringContaining('no-store') }],
  ['cacheControl', () => cachepage.cacheControl({ maxAge: 5 }), { 'cache-control': 'max-age=5' }],
  ['varyOnCookie', () => cachepage.varyOnCookie, { vary: 'Cookie' }],
  ['etag', () => cachepage.etag(() => 'v1'), { etag: '"v1"' }],
])('in NestJS, %s', (_, make, headers) => {
  test('keeps the route and its guard in every order', async () => {
    const app = await nest(
      ORDERS.map((order) => ({
        decorators: [...order].map((place) => [Get(order), make(), UseGuards(guard)][place]),
        method: (req, res) => res.send('page'),
      })),
    );
    for (const order of ORDERS) {
      await app.get(`/${order}`, PASS);
      expect(await app.get(`/${order}`, PASS)).toMatchObject({ status: 200, text: 'page', headers });
      expect((await app.get(`/${order}`)).status).toBe(403);
    }
  });

  test('says that the method needs a response, after the guard has run', async () => {
    const decorators = [Get(), make(), UseGuards(guard)];
    const app = await nest([{ decorators, parameters: [], method: () => 'page' }]);
    expect((await app.get()).status).toBe(403);
    expect(await app.get('/', PASS)).toMatchObject({ status: 500, text: expect.stringContaining('@Res()') });
  });
});

test.each([
  ['last', [Param('id'), Req(), Res()], (id, req, res) => res.send(id)],
  ['first', [Res(), Param('id')], (res, id) => res.send(id)],
  ['passed through', [Param('id'), Res({ passthrough: true })], (id) => id],
])('in NestJS, a page is cached with the response %s', async (_, parameters, method) => {
  const app = await nest([{ decorators: [Get(':id'), cachePage(60)], parameters, method }]);
  await app.get('/a');
  expect([await app.get('/a'), await app.get('/b')]).toMatchObject([
    { text: 'a', cache: 'hit' },
    { text: 'b' },
  ]);
});

test.each([
  ['wrapping', (handler) => neverCache(handler)],
  ['a standard decorator', (handler) => cachePage(60)(handler, { kind: 'method', name: 'list' })],
  ['cachePage(handler)', (handler) => cachePage(handler)],
  ['cachePage(handler, 60)', (handler) => cachePage(handler, 60)],
])('%s keeps metadata, properties, name and length', (_, wrap) => {
  const mark = Symbol('mark');
  const list = (req, res) => res.end();
  Reflect.defineMetadata('guards', [guard], Object.assign(list, { roles: ['admin'], [mark]: 1 }));
  const wrapped = wrap(list);
  expect([wrapped.name, wrapped.length, wrapped.roles, wrapped[mark]]).toEqual(['list', 2, ['admin'], 1]);
  expect(Reflect.getOwnMetadata('guards', wrapped)).toEqual([guard]);
});

test('a wrapper on a class is an error', () => {
  expect(() => neverCache(class Pages {})).toThrow('neverCache: it decorates a method, not a class');
});
