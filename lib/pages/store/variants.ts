// The index of the variants of a page that has a Vary header.
import type { Fields } from '../../http/fields';
import { varyValues } from '../../http/vary';
import type { Page } from '../model/page';

const MAX_VARIANTS = 64;

/** The index of a URL's variants, stored under its key. Each has a numbered slot, which limits their number. */
export interface VariantIndex {
  /** Every request header that any of the variants varies on. */
  names: readonly string[];
  /** Which variant each slot holds. */
  slots: readonly string[];
  /** The slot to take next, once all are in use. */
  next: number;
  /** `null` for never. */
  expiresAt: number | null;
}

export const slotKey = (key: string, slot: number): string => `${key}|${slot}`;

export function variantOf(names: readonly string[], request: Fields): string {
  return `${names.join()} ${varyValues(names, request)}`;
}

/** The variant that a request asks for, and its slot, or -1 if it has none. */
export function slotIn(index: VariantIndex | undefined, request: Fields, label = variantOf) {
  const variant = index ? label(index.names, request) : '';
  return { variant, slot: index?.slots.indexOf(variant) ?? -1 };
}

/**
 * Returns the index with a slot for one more page. `label` names its variant.
 * Responses at one URL may differ in their Vary, so the index uses the union, or they would evict each other.
 */
export function placeVariant(
  old: VariantIndex | undefined,
  { policy: { vary } }: Page,
  request: Fields,
  keepUntil: number,
  label = variantOf,
): { index: VariantIndex; slot: number; variant: string } {
  const names = old ? [...new Set([...old.names, ...vary])].sort() : vary;
  const kept: VariantIndex =
    old?.names.length === names.length ? old : { names, slots: [], next: 0, expiresAt: 0 };
  const { variant, slot: found } = slotIn(kept, request, label);
  const slot = found === -1 ? kept.next : found;
  const slots = [...kept.slots];
  slots[slot] = variant;
  // A page that varies on fewer headers does not extend the index's life, so a header that the app no longer
  // varies on is eventually forgotten.
  const prolongs = vary.length === names.length || kept !== old;
  const end = Math.max(kept.expiresAt ?? Infinity, prolongs ? keepUntil : 0);
  const next = found === -1 ? (slot + 1) % MAX_VARIANTS : kept.next;
  return { index: { names, slots, next, expiresAt: end === Infinity ? null : end }, slot, variant };
}
