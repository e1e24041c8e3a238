// Tags for reads and writes that name their documents by id, so that a write leaves the other documents' pages alone.
//
//                 table:NAME   table:NAME#*   table:NAME#ID
//   read by id    depends                     depends
//   other read    depends      depends
//   write by id                expires        expires
//   other write   expires
import { digest } from '../common/bytes';

/** A read of more ids than this depends on its whole table. */
export const MAX_READ_IDS = 20;
/** A write of more ids than this expires its whole table, as each tag costs the store a delete. */
export const MAX_WRITTEN_IDS = 100;

/** Ids that the database takes to be equal must be the same text. Others may be, which only expires more. */
export type Ids = readonly string[] | undefined;

// Tags reach stores and CDNs, and an id may be an address or a secret.
const documentTag = (tableTag: string, id: string): string => `${tableTag}#${digest(id).slice(0, 11)}`;

const anyDocumentTag = (tableTag: string): string => `${tableTag}#*`;

/** The tags that a read depends on. `ids` is absent if it may have read any document. */
export function tagsOfRead(tableTag: string, ids: Ids): string[] {
  if (!ids || ids.length > MAX_READ_IDS) return [tableTag, anyDocumentTag(tableTag)];
  return [tableTag, ...ids.map((id) => documentTag(tableTag, id))];
}

/** The tags that a write expires. `ids` is absent if it may have changed any document. */
export function tagsOfWrite(tableTag: string, ids: Ids): string[] {
  if (!ids || ids.length > MAX_WRITTEN_IDS) return [tableTag];
  return [anyDocumentTag(tableTag), ...ids.map((id) => documentTag(tableTag, id))];
}
