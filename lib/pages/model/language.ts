// The language that middleware has chosen ahead of the look-up, which is part of a page's key.
import type { ServerResponse } from 'node:http';
import { fieldText } from '../../http/fields';
import type { AppRequest } from './request';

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

export function languageOf(req: AppRequest, res: ServerResponse): Language | undefined {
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
