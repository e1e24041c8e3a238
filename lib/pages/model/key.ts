// Builds the cache key of a page: its URL, its visitor, and the language that middleware has chosen for it.
import type { ServerResponse } from 'node:http';
import type { CacheCore } from '../../cache/core/core';
import { namesOfPath, tagName } from '../../cache/expiry/names';
import { invalid } from '../../common/errors';
import { fieldText } from '../../http/fields';
import { pathOf, queryOf } from '../../http/url';
import { youngCopy } from '../../internals/v8';
import { claimedOrigin, hostOf, schemeOf, urlOf, type AppRequest } from './request';
import type { PageSettings } from './settings';
import type { Visitor } from './visitor';

export interface Language {
  name: string;
  /** The request headers that it may have come from. They are added to Vary for downstream caches. */
  headers: readonly string[];
}

interface Localised {
  language?: unknown;
  locale?: unknown;
  locals?: Localised;
}

/** Some middleware gives an object that prints as the locale. */
function nameOf(value: unknown): string {
  const name = typeof value === 'object' ? (value as { toString?(): string } | null)?.toString?.() : value;
  return typeof name === 'string' && !name.startsWith('[object ') ? name : '';
}

function languageOf(req: AppRequest, res: ServerResponse): Language | undefined {
  const [request, { locals }] = [req as Localised, res as Localised];
  const labelled = fieldText(res.getHeader('content-language'));
  const chosen = request.language ?? request.locale ?? locals?.language ?? locals?.locale;
  if (labelled === undefined && chosen === undefined) return undefined;
  const names = [request.language, request.locale, locals?.language, locals?.locale].map(nameOf);
  // Middleware that detects a language takes it from a cookie too.
  if (names.some(Boolean))
    return { name: JSON.stringify([labelled, ...names]), headers: ['Accept-Language', 'Cookie'] };
  return labelled === undefined
    ? undefined
    : { name: JSON.stringify(labelled), headers: ['Accept-Language'] };
}

/** Whether middleware has detected a language for the request. */
export const hasLanguage = (req: AppRequest): boolean =>
  nameOf((req as Localised).language ?? (req as Localised).locale) !== '';

/** A page's primary cache key. Vary then selects among the variants under it. */
export interface PageKey {
  /** The same for two requests only if they may have the same page. */
  id: string;
  url: string;
  /** The cache as it was configured when the key was made. */
  core: CacheCore;
  language: Language | undefined;
}

/** Prefixes text with its length, so that it cannot be mistaken for the end of one part and the start of the next. */
const part = (text: string): string => `${text.length}:${text}`;

function customParts(req: AppRequest, { key, caller }: PageSettings): string {
  if (!key) return '';
  const given = key(req);
  const parts = (Array.isArray(given) ? (given as unknown[]) : [given]).map((value) => {
    if (value === undefined || value === null) return '-';
    if (['string', 'number', 'boolean'].includes(typeof value)) return part((value as string).toString());
    throw invalid(`${caller}: key()`, 'a string or a list of strings', given);
  });
  return parts.join('');
}

/**
 * `layer` is how many look-ups the request has been through before. It keeps an outer look-up from finding
 * an inner one's page, and so from skipping an access check that stands between them.
 */
export function pageKey(
  req: AppRequest,
  res: ServerResponse,
  settings: PageSettings,
  core: CacheCore,
  { cookies, id: user }: Visitor,
  layer: number,
): PageKey {
  const url = urlOf(req);
  const place =
    part(schemeOf(req) + claimedOrigin(req)) + part(hostOf(req)) + part(settings.filterUrl?.(url) ?? url);
  const who = part(cookies) + (user === undefined ? '-' : part(user));
  const scope = `${core.namespace}p:${core.settings.version}:${layer}:${part(settings.keyPrefix)}`;
  const language = languageOf(req, res);
  const id = scope + place + who + customParts(req, settings) + (language ? `L${part(language.name)}` : '');
  return youngCopy({ id, url, core, language });
}

/** The names whose expiry invalidates a page. */
export function namesOf(url: string, tags: readonly string[]): string[] {
  return [...namesOfPath(pathOf(url)), ...tags.map(tagName)];
}

/** The name and the value of each parameter that `query` leaves out of the key. */
export function droppedParameters(url: string, { filterUrl }: PageSettings): string[][] {
  const keyed = filterUrl?.(url) ?? url;
  if (keyed === url) return [];
  const [kept, sent] = [new Set(queryOf(keyed).split('&')), queryOf(url).split('&')];
  return sent.filter((pair) => !kept.has(pair)).map((pair) => pair.split(/=(.*)/s));
}

/** A parameter's name as it is reported. One with no value may itself be a token. */
export const parameterName = ([name = '', value = '']: string[]): string =>
  name.length > 64 || (name.length >= 16 && /^=*$/.test(value)) ? '(no name)' : name;
