// Escapes a hole's text for the place that it goes to.
import escapeHtml from 'escape-html';
import { memoize } from '../../common/state';

/** The result of a hole's function. */
export interface HoleValue {
  text: string;
  isHtml: boolean;
}

type Escape = (value: HoleValue) => string;

const forMarkup: Escape = ({ text, isHtml }) => (isHtml ? text : escapeHtml(text));
/** A hole is written as UTF-8, which a page in another charset would show wrongly. */
const forLegacyMarkup: Escape = (value) =>
  forMarkup(value).replace(/[^\0-\x7f]/gu, (character) => `&#${character.codePointAt(0)};`);
const forJson: Escape = ({ text }) => JSON.stringify(text).slice(1, -1);
const forScript: Escape = (value) =>
  forJson(value).replace(/['`$]/g, (character) => `\\u00${character.charCodeAt(0).toString(16)}`);

/** A response with no type counts as HTML, since a browser may take it for that. */
export const isHtmlType = (contentType = ''): boolean => /^(;|$|[^;]*html)/i.test(contentType);

const escapeFor = memoize((contentType): Escape => {
  const [type = ''] = contentType.toLowerCase().split(';');
  if (/json/.test(type)) return forJson;
  if (/javascript|ecmascript/.test(type)) return forScript;
  // In an event stream, a line break would start a new field, so it is escaped as in JSON.
  if (/event-stream/.test(type)) return forJson;
  if (/html|xml/.test(type) && /charset=(?!"?utf-?8)/i.test(contentType)) return forLegacyMarkup;
  return isHtmlType(type) || /xml/.test(type) ? forMarkup : ({ text }) => text;
});

/** The holes' texts as they go into a body of this type. */
export const escapeAll = (values: readonly HoleValue[], contentType: string): Buffer[] =>
  values.map((value) => Buffer.from(escapeFor(contentType)(value)));

/** Percent-encodes what a header cannot carry. */
export const escapeForHeader = (text: string): string =>
  text.replace(/[^ -~]+/g, (run) => Buffer.from(run).toString('hex').toUpperCase().replace(/../g, '%$&'));
