import 'reflect-metadata';
import {
  applyDecorators,
  Controller,
  Get,
  Module,
  Next,
  Param,
  Req,
  Res,
  UseGuards,
  UseInterceptors,
} from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { catchError, finalize, map, NEVER, of, take, timeout } from 'rxjs';
import * as cachepage from 'cachepage';
import { CacheControl, CachePage, CacheTags, NeverCache, VaryOnHeaders } from '../../decorators/nest';
import { serve, until } from '../support/http';

const { cachePage, neverCache } = cachepage;
const guard = { canActivate: (context) => context.switchToHttp().getRequest().headers['x-pass'] === 'yes' };
const PASS = { 'x-pass': 'yes' };

/** Serves one controller. Each method is decorated as TypeScript does it under `experimentalDecorators`. */
async function nest(methods, onController = []) {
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
  Reflect.decorate([Controller(), ...onController], Pages);
  Module({ controllers: [Pages] })(Site);
  const app = await NestFactory.create(Site, { logger: false, abortOnError: false });
  const errors = [];
  app.useGlobalFilters({
    catch(error, host) {
      errors.push(error);
      const res = host.switchToHttp().getResponse();
      res.status(error.status ?? 500).send(error.message);
    },
  });
  await app.init();
  return { ...(await serve(app.getHttpServer())), errors };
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

describe('cachepage/nest', () => {
  const counting = () => {
    let renders = 0;
    return () => ({ n: ++renders });
  };
  const route = (decorators, method = counting(), parameters = []) => ({ decorators, method, parameters });

  test.each([
    ['a returned value', [], () => ({ page: 1 })],
    ['a promise', [], async () => ({ page: 1 })],
    ['an observable', [], () => of({ page: 1 })],
    ['@Res()', [Res()], (res) => void setImmediate(() => res.json({ page: 1 }))],
    ['a response that is passed through', [Res({ passthrough: true })], () => ({ page: 1 })],
  ])('CachePage caches %s in every order, and the guard runs on a hit', async (_, parameters, answer) => {
    const method = jest.fn(answer);
    const app = await nest(
      ORDERS.map((order) =>
        route(
          [...order].map((place) => [Get(order), CachePage(60), UseGuards(guard)][place]),
          (res) => method(res),
          parameters,
        ),
      ),
    );
    for (const order of ORDERS) {
      await app.get(`/${order}`, PASS);
      expect(await app.get(`/${order}`, PASS)).toMatchObject({ text: '{"page":1}', cache: 'hit' });
      expect((await app.get(`/${order}`)).status).toBe(403);
    }
    expect([method.mock.calls.length, app.errors.filter(({ status }) => status !== 403)]).toEqual([6, []]);
  });

  test("a method's decorators refine its controller's", async () => {
    const app = await nest(
      [
        route([Get('plain'), CacheTags('own'), VaryOnHeaders('X-Theme')]),
        route([Get('short'), CachePage({ timeout: 5 })]),
        route([Get('never'), NeverCache()]),
      ],
      [CachePage(60), CacheTags('all')],
    );
    const twice = async (path) => (await app.get(path), app.get(path));
    expect([await twice('/plain'), await twice('/short'), await twice('/never')]).toMatchObject([
      { cache: 'hit', headers: { 'cache-control': 'max-age=60', vary: 'X-Theme' } },
      { cache: 'hit', headers: { 'cache-control': 'max-age=5' } },
      { text: '{"n":2}', headers: { 'cache-control': expect.stringContaining('no-store') } },
    ]);
    await cachepage.expireTags('own');
    expect([(await app.get('/plain')).text, (await app.get('/short')).text]).toEqual(['{"n":2}', '{"n":1}']);
    await cachepage.expireTags('all');
    expect((await app.get('/short')).text).toBe('{"n":2}');
  });

  test('an error reaches the filter, and is neither stored nor given the Cache-Control', async () => {
    const method = jest.fn(() => 'page').mockRejectedValueOnce(new Error('broken'));
    const app = await nest([route([Get(), CachePage(60), CacheControl({ public: true })], () => method())]);
    const [failed, good] = [await app.get(), await app.get()];
    expect([failed.text, failed.headers['cache-control']]).toEqual(['broken', undefined]);
    expect([good.text, good.headers['cache-control']]).toEqual(['page', 'public, max-age=60']);
  });

  test('an outer interceptor finishes on a hit, and its result is not sent a second time', async () => {
    let finished = 0;
    const envelope = {
      intercept: (context, next) =>
        next.handle().pipe(
          map((data) => (context.switchToHttp().getResponse().setHeader('X-Done', '1'), { data })),
          finalize(() => finished++),
        ),
    };
    const app = await nest([route([Get(), CachePage(60)])], [UseInterceptors(envelope)]);
    await app.get();
    expect(await app.get()).toMatchObject({ text: '{"data":{"n":1}}', cache: 'hit' });
    await until(() => finished === 2);
    expect(app.errors).toEqual([]);
  });

  const outer = (...operators) =>
    UseInterceptors({ intercept: (_, next) => next.handle().pipe(...operators) });

  test("an outer interceptor's fallback for a slow method is not stored", async () => {
    const method = jest.fn(() => 'page').mockReturnValueOnce(NEVER);
    const fallback = outer(
      timeout(200),
      catchError(() => of('sorry')),
    );
    const app = await nest([route([Get(), CachePage(60)], () => method())], [fallback]);
    expect([(await app.get()).text, (await app.get()).text]).toEqual(['sorry', 'page']);
  });

  test.each([
    ['times out', timeout(1), () => NEVER],
    ['throws', map((data) => data.missing.length), () => ({})],
  ])(
    'the error of an outer interceptor that %s is not given the Cache-Control',
    async (_, operator, method) => {
      const app = await nest([route([Get(), CacheControl({ maxAge: 60 })], method)], [outer(operator)]);
      const { status, headers } = await app.get();
      expect([status, headers['cache-control']]).toEqual([500, undefined]);
    },
  );

  test('an outer interceptor may take only the first result', async () => {
    const app = await nest([route([Get(), CachePage(60), VaryOnHeaders('X-Theme')])], [outer(take(1))]);
    await app.get();
    expect(await app.get()).toMatchObject({ cache: 'hit', headers: { vary: 'X-Theme' } });
  });

  test('a guarded route that answers after @Next() is not stored', async () => {
    const app = await nest([
      route([Get(), CachePage(60)], (next) => void next(), [Next()]),
      route([Get(), UseGuards(guard)], () => 'secret'),
    ]);
    expect([(await app.get('/', PASS)).text, (await app.get()).status]).toEqual(['secret', 403]);
  });

  test('an option that throws fails the request', async () => {
    const app = await nest([route([Get(), CachePage(60, { key: () => ({}) })])]);
    expect(await app.get()).toMatchObject({ status: 500, text: expect.stringContaining('key()') });
  });

  test('a decorator that is not called says so', () => {
    expect(() => CachePage(class Pages {})).toThrow('so call it: @CachePage(60)');
    expect(() => NeverCache(class Pages {})).toThrow('so call it: @NeverCache()');
  });
});
