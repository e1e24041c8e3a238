// The common libraries, whose helpers need no `ignore` and are equal in every process. Each is recognised by its
// code or by how it behaves, never by a property's name. What is not recognised is equal only to itself.
import type { ServerResponse } from 'node:http';
import { digest } from '../../common/bytes';
import { memoize, remembered } from '../../common/state';
import { localsOf, type AppRequest } from '../model/request';
import { isObject, type Bag } from './names';

type Callable = (...args: unknown[]) => unknown;
/** Gives text that stands for all that a value has captured, if the value is the library's. */
type Recogniser = (value: object, req: AppRequest & Bag, res: ServerResponse & Bag) => string | undefined;

/** Starts the description of a helper that holds nothing about the visitor. */
export const HELPER = 'helper ';

/** Functions that capture nothing but the request, by a digest of their source without its white space. */
const BY_SOURCE = new Map([
  ['KWpkMyfxq6B3Sy_8', 'passport logIn'],
  ['kVAsGfzV-F_UK5DB', 'passport logOut'],
  ['j1FfYzpiWGxx5d1V', 'passport isAuthenticated'],
  ['cerkFHTIQysa_S06', 'passport isUnauthenticated'],
  ['yR2R3d5ys5T_QnpM', 'connect-flash'],
  ['V-UJI9IxV_zNhJ8m', 'express-ejs-layouts'],
]);
const sourceOf = (fn: object): string => Function.prototype.toString.call(fn);
const nameOfSource = memoize(
  (source) => BY_SOURCE.get(digest(source.replace(/\s+/g, '')).slice(0, 16)) ?? '',
);

const itself: Recogniser = (value, req, res) => (value === req ? 'req' : value === res ? 'res' : undefined);

const bySource: Recogniser = (value, _, res) => {
  if (typeof value !== 'function') return undefined;
  // express-ejs-layouts keeps Express's own method under another name.
  if (value === (Object.getPrototypeOf(res) as Bag).render) return 'express render';
  return nameOfSource(sourceOf(value)) || undefined;
};

const symbolIn = (holder: object, description: string): symbol | undefined =>
  Object.getOwnPropertySymbols(holder).find((key) => key.description === description);

/** Whether this is a logger that pino-http has made for the request. */
export function isRequestLogger(value: unknown, req: object, res: object): value is Bag {
  const link = symbolIn(res, 'reqObject');
  if (!isObject(value) || !link || (res as Bag)[link] !== req) return false;
  const loggers = [(req as Bag).allLogs, (res as Bag).allLogs].flat();
  return loggers.includes(value) && symbolIn(value, 'pino.chindings') !== undefined;
}

export const LOGGER = 'pino-http';

const pinoHttp: Recogniser = (value, req, res) =>
  'child' in value && isRequestLogger(value, req, res)
    ? `${LOGGER} ${String((value as Bag).level)}`
    : undefined;

/** Two tenants may have different translations for one language. */
const digestOfTexts = remembered((texts: object) => digest(JSON.stringify(texts)));

interface I18next {
  language: string;
  languages?: string[];
  translator: unknown;
  store: { data: Record<string, Record<string, object> | undefined> };
  options: Bag & { interpolation?: Bag; backend?: Bag };
}

function isI18next(value: unknown): value is I18next {
  if (!isObject(value) || !/^(bound )?I18n$/.test(String(value.constructor?.name))) return false;
  const { options, store, translator } = value as Record<string, Bag | undefined>;
  return options?.isClone === true && isObject(store?.data) && translator?.resourceStore === store;
}

/** A bound function does not show its instance, so this lets it call a stand-in for that instance's translator. */
function isBoundTo(i18n: I18next, fn: Callable): boolean {
  if (!/^(bound )+(t|exists)$/.test(fn.name)) return false;
  const { translator } = i18n;
  const answer = (...args: unknown[]): unknown => args.length === 0 && i18n;
  i18n.translator = { translate: answer, exists: answer };
  try {
    return fn() === i18n;
  } finally {
    i18n.translator = translator;
  }
}

const i18next: Recogniser = (value, req) => {
  const isFunction = typeof value === 'function';
  if (isFunction ? !value.name.startsWith('bound ') : !('translator' in value)) return undefined;
  const { i18n } = req;
  if (!isI18next(i18n) || !(isFunction ? isBoundTo(i18n, value as Callable) : value === i18n))
    return undefined;
  const { language, languages = [], store, options } = i18n;
  const texts = languages.map((each) =>
    Object.entries(store.data[each] ?? {}).map(([space, bundle]) => space + digestOfTexts(bundle)),
  );
  const { defaultNS, fallbackNS, interpolation, backend } = options;
  const setup = [defaultNS, fallbackNS, interpolation?.defaultVariables, backend?.loadPath];
  return `i18next ${isFunction ? value.name : ''} ${JSON.stringify([language, languages, texts, setup])}`;
};

const I18N_METHOD =
  /^bound i18n(Translate(Plural)?|Translation(List|Hash)|Messageformat|(Get|Set|Add|Remove)Locale|GetCatalog|GetLocales)$/;

const I18N_NAMES =
  '__ __n __l __h __mf getLocale setLocale getCatalog getLocales addLocale removeLocale'.split(' ');

/** Whether `holder.__` takes its locale from `holder`. The call is cut short before it looks a phrase up. */
function translatesFor(holder: Bag): boolean {
  const locale = Object.getOwnPropertyDescriptor(holder, 'locale');
  if (!locale?.configurable) return false;
  let wasAsked = false;
  const stop = (): never => {
    throw new RangeError('stop');
  };
  Object.defineProperty(holder, 'locale', { get: () => ((wasAsked = true), stop()), configurable: true });
  try {
    (holder.__ as Callable)(Object.assign(() => '', { toString: stop }));
  } catch {
    // Either way, it has been stopped.
  } finally {
    Object.defineProperty(holder, 'locale', locale);
  }
  return wasAsked;
}

const i18n: Recogniser = (value, req, res) => {
  if (typeof value !== 'function' || !I18N_METHOD.test(value.name)) return undefined;
  const holder = [req, res, localsOf(res) ?? {}].find(
    (each: Bag) => I18N_NAMES.some((name) => each[name] === value) && translatesFor(each),
  );
  const texts = holder && (holder.getCatalog as Callable)();
  return isObject(texts) ? `i18n ${value.name} ${String(holder?.locale)} ${digestOfTexts(texts)}` : undefined;
};

export function recognise(value: object, req: AppRequest, res: ServerResponse): string | undefined {
  for (const recogniser of [itself, bySource, pinoHttp, i18next, i18n]) {
    const text = recogniser(value, req as AppRequest & Bag, res as ServerResponse & Bag);
    if (text !== undefined) return `${HELPER}${text.length}:${text}`;
  }
  return undefined;
}

const TRACER = /^(@opentelemetry\/context-async-hooks|@sentry(?=\/)|dd-trace$)/;

/** The tracer that a package is a part of. */
export const tracerOf = (owner: string): string | undefined => TRACER.exec(owner)?.[0];

/** The properties in which tracers keep their books. They are no inputs when it is a tracer that reads them. */
export const isTracersKey = (name: string): boolean =>
  /^(__ot_middlewares|Symbol\((OtListeners|SentryScopeBoundListeners)\))$/.test(name);

export const isTracersCode = (owner: string): boolean =>
  /^(@opentelemetry\/|@sentry\/|dd-trace$)/.test(owner);

const OF_SPANS = /^(OpenTelemetry (SDK )?Context Key (SPAN|SUPPRESS_TRACING|RPC_METADATA)|sentry_\w+)$/;

/** What a tracer's context holds apart from spans: OpenTelemetry's baggage, and the app's own entries. */
export function besidesSpans(store: unknown): unknown[] {
  if (!isObject(store) || typeof store.getValue !== 'function') return [];
  if (!isObject(store._currentContext)) return [store];
  return [...(store._currentContext as unknown as Map<symbol, unknown>)].flatMap(
    ([key, value]): unknown[] => {
      if (OF_SPANS.test(key.description ?? '')) return [];
      if (key.description !== 'OpenTelemetry Baggage Key') return [[key, value]];
      const entries = (value as { getAllEntries(): [string, { value: string }][] }).getAllEntries();
      return entries
        .filter(([name]) => !name.startsWith('sentry-'))
        .map(([name, entry]) => [name, entry.value]);
    },
  );
}
