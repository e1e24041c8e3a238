// What a render is asked to do, and what can come of it.
import type { ServerResponse } from 'node:http';
import type { Reason } from '../../observe/reasons';
import type { PageKey } from '../model/key';
import type { Page } from '../model/page';
import type { AppRequest } from '../model/request';
import type { PageSettings } from '../model/settings';
import type { Visitor } from '../model/visitor';
import type { RequestState } from '../response/request-state';
import type { Forward } from '../response/trace';
import type { SaveContext } from '../store/page-store';

/** `failed` is a 408, a 429 or a 5xx that is not kept. `handed-over` means that another layer has taken the request. */
export type RenderResult = 'stored' | 'failed' | 'handed-over' | Reason;

/** One request at one look-up, once it is known who is asking and for what. */
export interface PageRequest {
  req: AppRequest;
  res: ServerResponse;
  requestState: RequestState;
  settings: PageSettings;
  key: PageKey;
  visitor: Visitor;
  /** The tags that the options give. */
  tags: readonly string[];
}

export interface RenderJob extends PageRequest {
  /** Absent if the look-up failed, in which case nothing is stored. */
  saveAs: SaveContext | undefined;
  forward: Forward;
  /** A stale page that the handler is asked to confirm with a 304. */
  revalidates: Page | undefined;
  /** A page to send if the handler fails. */
  fallback: Page | undefined;
  /** Whether the cache answers the visitor's validators, so that the handler gives a whole page to keep. */
  answersConditions: boolean;
  /** Called as soon as it is known what comes of the render. `status` is the handler's. */
  onResult(result: RenderResult, status?: number): void;
}
