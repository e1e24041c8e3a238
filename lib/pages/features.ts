// All that holes, `autoVary`, `verify` and the database add to a plain HTTP cache. The engine knows only this file.
import type { ServerResponse } from 'node:http';
import { Inputs, InputSelection, Watcher, WithAutoVary } from './auto-vary/auto-vary';
import type { Page } from './model/page';
import type { AppRequest } from './model/request';
import type { PageSettings } from './model/settings';
import { WithDatabase } from './render/database';
import type { Feature } from './render/feature';
import { WithHoles } from './render/holes';
import { WithOwnData } from './render/own-data';
import type { PageRequest, Selection } from './render/page-request';
import type { Render } from './render/render';
import type { Responder } from './response/request-state';
import { withDigests } from './trial/inputs';
import { WithTrial } from './trial/sample';
import { isTrial, isVerified, Verification } from './trial/verification';

/** What chooses a page besides its key and the request's headers. */
export const selectionOf = (
  req: AppRequest,
  res: ServerResponse,
  settings: PageSettings,
): Selection | undefined => settings.autoVary && new InputSelection(req, res, settings);

/** `verify` needs the inputs only once a handler is to run, so that a hit does not pay for them. */
const inputsOf = ({ req, res, settings, selection }: PageRequest): Inputs =>
  (selection as Inputs | undefined) ?? new Inputs(req, res, settings);

/** What runs the handler in place of a hit, if anything does. */
export function inPlaceOfHit(request: PageRequest, page: Page): Responder | undefined {
  if (request.settings.verify === 0 || !isVerified(request.req, request.settings)) return undefined;
  const verification = new Verification(request, page, inputsOf(request));
  verification.features = [new WithHoles(verification)];
  return verification;
}

/** The order is that in which they start, refuse a page and change it. */
export function featuresOf(render: Render): Feature[] {
  const { request } = render;
  const { settings } = request;
  const features: Feature[] = [new WithHoles(render), new WithOwnData(render)];
  if (settings.autoVary || settings.verify > 0) {
    const watcher = settings.autoVary ? new WithAutoVary(render) : new Watcher(render, inputsOf(request));
    features.push(watcher);
    if (settings.verify > 0) features.push(withDigests(request, watcher));
    if (isTrial(settings)) features.push(new WithTrial(render, watcher));
  }
  return [...features, new WithDatabase(request)];
}
