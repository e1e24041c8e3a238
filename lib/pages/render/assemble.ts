import { uniqueId } from '../../common/hash';
import { etagOf, validatorsOf, type Validators } from '../../http/conditional';
import { formatHttpDate } from '../../http/date';
import { fieldText, type Fields } from '../../http/fields';
import type { HeaderEdit, Page, Terms } from '../model/page';
import { isSharedByAuthorization } from '../rules/access';
import { principalDigest, type Visitor } from '../model/visitor';

/** A response's head as the handler left it. */
export interface OwnHead {
  status: number;
  /** Empty if it is the usual one. */
  message: string;
  fields: Fields;
}

/** All that a render has learnt. */
export interface Parts {
  head: OwnHead;
  edits: readonly HeaderEdit[];
  /** The validators that left with the response, which outer middleware may have given. */
  sent: Validators;
  body: Buffer;
  terms: Terms;
  /** The page whose body a 304 has confirmed. */
  validated: Page | undefined;
  /** The body is a file, which is cheaper to read again than a 304's missing headers are to guess. */
  isFile: boolean;
  visitor: Visitor;
  tags: readonly string[];
  route: string;
  renderSeconds: number;
}

const PROCESS_ID = uniqueId();
let pages = 0;

export function assemblePage(parts: Parts): Page {
  const { head, sent, body, terms, validated } = parts;
  const checkable = validatorsOf(head.fields);
  const born = formatHttpDate(terms.born);
  return {
    id: `${PROCESS_ID}.${++pages}`,
    status: head.status,
    statusMessage: head.message,
    edits: parts.edits,
    body,
    copies: terms.compress ? validated?.copies : undefined,
    date: fieldText(head.fields.date) ?? born,
    etag: checkable.etag ?? sent.etag ?? validated?.etag ?? etagOf(body),
    lastModified: checkable.lastModified ?? sent.lastModified ?? validated?.lastModified ?? born,
    checkable: parts.isFile ? {} : checkable,
    terms,
    principal: isSharedByAuthorization(parts.visitor, terms) ? '' : principalDigest(parts.visitor),
    tags: parts.tags,
    route: parts.route,
    renderSeconds: Math.max(parts.renderSeconds, validated?.renderSeconds ?? 0),
  };
}
