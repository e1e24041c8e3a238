// All that holes, `autoVary`, `verify` and the database add to a plain HTTP cache. The engine knows only this file.
import type { ServerResponse } from 'node:http';
import { inputsOf, VaryingOnInputs, WatchingInputs, type Inputs } from './features/inputs';
import type { Page } from './model/page';
import type { AppRequest } from './model/request';
import type { PageSettings } from './model/settings';
import { WithDatabase } from './render/database';
import { Features, type Feature } from './render/feature';
import { WithHoles } from './render/holes';
import type { PageRequest, RenderJob, Selection } from './render/job';
import { WithOwnData } from './render/own-data';
import type { Render } from './render/render';
import type { RequestState, Responder } from './response/request-state';
import { WithDigests } from './trial/inputs';
import { WithTrial } from './trial/sample';
import { isVerified, Verification } from './trial/verification';

/** What chooses a page besides its key and the request's headers. */
export function selectionOf(
  req: AppRequest,
  res: ServerResponse,
  settings: PageSettings,
  state: RequestState,
): Selection | undefined {
  return settings.autoVary && inputsOf(req, res, settings, state);
}

/** `verify` needs the inputs only once a handler is to run, so that a hit does not pay for them. */
const watchedInputsOf = ({ req, res, settings, requestState, selection }: PageRequest): Inputs =>
  (selection as Inputs | undefined) ?? inputsOf(req, res, settings, requestState);

/** What runs the handler in place of a hit, if anything does. */
export function inPlaceOfHit(request: PageRequest, page: Page): Responder | undefined {
  if (request.settings.verify === 0 || !isVerified(request.req, request.settings)) return undefined;
  return new Verification(request, page, watchedInputsOf(request), new Features([new WithHoles(request)]));
}

/** The order is that in which they start, refuse a page and change it. */
export function featuresOf(job: RenderJob, render: Render): Features {
  const { autoVary, verify, isTrial } = job.settings;
  const features: Feature[] = [new WithHoles(job), new WithOwnData(job)];
  if (autoVary || verify > 0) {
    const watch = new (autoVary ? VaryingOnInputs : WatchingInputs)(job, watchedInputsOf(job));
    features.push(watch);
    if (verify > 0) features.push(new WithDigests(job, watch));
    if (isTrial) features.push(new WithTrial(job, render, watch));
  }
  features.push(new WithDatabase(job));
  return new Features(features);
}
