// One request at one look-up, once it is known who is asking and for what.
import type { ServerResponse } from 'node:http';
import type { Fields } from '../../http/fields';
import type { PageKey } from '../model/key';
import type { Page } from '../model/page';
import type { AppRequest } from '../model/request';
import type { PageSettings } from '../model/settings';
import type { Visitor } from '../model/visitor';
import type { RequestState } from '../response/request-state';
import { mayRead } from '../rules/access';
import type { PageStore } from '../store/page-store';

/** What chooses a page besides its key and the request's headers. */
export interface Selection {
  /** These headers, which also answer for the other names that a page varies on. */
  fieldsWith(headers: Fields): Fields;
  /** Whether a page that was found by them may go to this request. */
  mayHave(page: Page, visitor: Visitor): boolean;
  /** Returns a test for whether another request has this one's values for those of `names` that are no headers. */
  matcher(names: readonly string[]): (other: Selection) => boolean;
}

/** Tests whether another request has come to a look-up through the same middleware as this one. */
export type Way = (other: AppRequest, layer: number) => boolean;

export interface PageRequest {
  req: AppRequest;
  res: ServerResponse;
  requestState: RequestState;
  settings: PageSettings;
  key: PageKey;
  store: PageStore;
  visitor: Visitor;
  /** The tags that the options give. */
  tags: readonly string[];
  selection: Selection | undefined;
  way: Way | undefined;
}

/** The values that select a variant. */
export const selectorsOf = ({ req, selection }: PageRequest, headers: Fields = req.headers): Fields =>
  selection?.fieldsWith(headers) ?? headers;

/** Whether a page that has been found may go to this request. */
export function mayHave({ visitor, selection, requestState }: PageRequest, page: Page): boolean {
  if (page.holes?.calls.some(([name]) => !requestState.holes?.knows(name))) return false;
  return selection ? selection.mayHave(page, visitor) : mayRead(visitor, page);
}
