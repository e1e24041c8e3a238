// In a trial, takes a digest of each render, even of one that may not be stored. To compare it with the latest others
// of its URL gives the evidence for a suggestion.
import { LRUCache } from 'lru-cache';
import { pageName, tableOf, tablesIn, tagName } from '../../cache/expiry/names';
import { digest } from '../../common/bytes';
import { remembered } from '../../common/state';
import { pathOf } from '../../http/url';
import { addEvidence, HOLE, PATH_EXPIRY, trial, WRITE } from '../../observe/evidence';
import type { Obstacle } from '../../observe/reasons';
import { namesOf } from '../model/key';
import { publicName, type CachePolicy } from '../model/page';
import { DEFAULT_TIMEOUT } from '../model/settings';
import { dataRefusal } from '../render/database';
import type { Feature } from '../render/feature';
import type { Render } from '../render/render';
import { asksForWholePage, isFailure } from '../rules/access';
import { comparableOf, plainFormOf } from './comparison';
import { isBarred, TOKEN_NAME, tokenIn, type Watcher } from './inputs';

interface Sample {
  /** A digest of each input that the handler read. */
  inputs: Map<string, string>;
  /** A digest of the response, without its holes and tokens. Absent for a 408, 429 or 5xx. */
  response: string | undefined;
  /** When its request began, in the order of this process's expiries and by `performance.now()`. */
  tick: number;
  began: number;
  /** The end of the lifetime that its page would have had. */
  until: number;
}

const RENDERS_OF_A_URL = 8;
const MAX_DIGESTS = 50_000;
const MAX_TOKENS = 100;

/** The obstacles that a suggestion can remove, or that go by themselves. */
const REMOVABLE = new Set<string>([
  ...(['helper', 'unique-input', 'user-agent', 'personal-input', 'one-visitor'] satisfies Obstacle[]),
  ...(['token-in-body', 'database-write', 'expired'] satisfies Obstacle[]),
]);

const historyOf = remembered(() => ({
  /** The locals that have been printed as tokens. On pages that do not print them, they need their holes too. */
  tokens: new LRUCache<string, true>({ max: MAX_TOKENS }),
  /** By URL, the newest first. */
  samples: new LRUCache<string, Sample[]>({
    maxSize: MAX_DIGESTS,
    sizeCalculation: (all) => all.reduce((size, { inputs }) => size + inputs.size + 5, 0),
  }),
}));

/** Matches a sign as it stands, or escaped for HTML or a URL. */
const anyFormOf = (sign: string): string =>
  `(?:&#?\\w+;|%\\w\\w|\\u${sign.charCodeAt(0).toString(16).padStart(4, '0')})`;

export class WithTrial implements Feature {
  /** The tables that the handler has read. Outer middleware may go on to read others, such as the session's. */
  #ownTables: string[] = [];

  constructor(
    private readonly render: Render,
    private readonly watcher: Watcher,
  ) {
    trial.isRunning = true;
  }

  stop(): void {
    const { tags } = this.render.request.requestState;
    this.#ownTables = tablesIn(tags.collect().filter((tag) => !tags.earlyTables?.includes(tag)));
  }

  /** No browser is to keep a page either. */
  announce(policy: CachePolicy): CachePolicy {
    return { ...policy, browser: undefined };
  }

  sent(body: Buffer): void {
    const { request, miss, outcome } = this.render;
    if (!request.settings.autoVary || !miss.lookup || !asksForWholePage(request.req)) return;
    const closed = new Promise((resolve) => request.res.once('close', resolve));
    Promise.all([closed, outcome])
      .then(() => this.#take(body))
      .catch(request.key.core.report);
  }

  async #take(body: Buffer): Promise<void> {
    const { watcher } = this;
    const { req, res, settings, requestState } = this.render.request;
    const rendered = comparableOf(this.render, body);
    if (watcher.isIncomplete || !rendered || rendered.status === 304) return;

    const { tokens } = historyOf(settings);
    const inputs: Sample['inputs'] = new Map();
    const barred = this.#ownTables.map((table) => WRITE + table);
    let text = plainFormOf(rendered, settings.maxBodySize);
    for (const input of watcher.selecting()) {
      const name = publicName(input);
      const value = digest((inputs.get(name) ?? '') + watcher.inputs.valueOf(input));
      const token = tokenIn(watcher.inputs, name);
      const masked = token ? text.replace(new RegExp(token.replace(/\W/g, anyFormOf), 'g'), name) : text;
      if (masked !== text || (token && TOKEN_NAME.test(name))) tokens.set(name, true);
      text = masked;
      const isHole = token !== undefined && tokens.has(name);
      inputs.set(isHole ? HOLE + name.slice('locals:'.length) : name, value);
      if (isHole || isBarred(watcher.inputs, name)) barred.push(name);
    }
    const now = Date.now();
    const isFixed = typeof settings.options.timeout !== 'function';
    const until = now + 1000 * (isFixed ? settings.timeout(req, res, now) : DEFAULT_TIMEOUT);
    const response = isFailure(rendered.status) ? undefined : digest(text);
    const { tick, began } = requestState.tags;
    await this.#compare({ inputs, response, tick, began, until }, barred);
  }

  /** What kept this render from being a hit besides `differing`. Absent if no suggestion could remove it all. */
  #obstacles(differing: string[], isBarredInput: (name: string) => boolean): string[] | undefined {
    const { request, obstacles } = this.render;
    const refusal = dataRefusal(request);
    const writes = refusal?.reason === 'database-write' ? refusal.causes : [];
    if (!writes.every((cause) => /^table:[^*]+$/.test(cause))) return undefined;
    if (!Object.keys(obstacles).every((each) => REMOVABLE.has(each))) return undefined;
    if ([...differing, ...(obstacles['personal-input'] ?? [])].some(isBarredInput)) return undefined;
    // A session store's table is ignored whole, as each request with a cookie reads it. Others are by the column.
    const toIgnore = writes.map(tableOf).map((written) => {
      const table = /^(\w*sessions?)\./.exec(written)?.[1];
      return WRITE + (table && !this.#ownTables.includes(table) ? table : written);
    });
    return [...differing, ...toIgnore];
  }

  async #compare(sample: Sample, barred: string[]): Promise<void> {
    const { key, settings, requestState, tags: given } = this.render.request;
    const { inputs, response } = sample;
    const { samples } = historyOf(settings);
    const earlier = samples.get(digest(key.id))?.filter(({ until }) => until > Date.now()) ?? [];
    samples.set(digest(key.id), [sample, ...earlier].slice(0, RENDERS_OF_A_URL));

    const tags = [...requestState.tags.collect(), ...given];
    const isExpired = (names: string[], since: Sample): boolean =>
      key.core.clock.lastExpiry(names) > since.tick;
    // A page whose data has been expired is rightly different, and would have been no hit.
    const pairs = earlier
      .filter((other) => !isExpired(tags.map(tagName), other))
      .map((other) => {
        // Two runs of a handler first diverge at an input that both have read.
        const common = [...inputs.keys()].filter((name) => other.inputs.has(name));
        const differing = common.filter((name) => other.inputs.get(name) !== inputs.get(name));
        const repeating = common.filter((name) => !differing.includes(name));
        const isPathExpired =
          settings.expireOnWrite === true && isExpired([pageName(pathOf(key.url))], other);
        return { other, differing, repeating, isPathExpired };
      });

    const [closest = []] = pairs
      .filter(({ other }) => other.response === response)
      .map(({ differing, isPathExpired }) => (isPathExpired ? [...differing, PATH_EXPIRY] : differing))
      .sort((a, b) => a.length - b.length);
    // A write keeps a page out whether or not the page stays the same.
    const causes = this.#obstacles(closest, (name) => inputs.has(name) && barred.includes(name)) ?? [];
    const { autoVary } = settings.options;
    const { barred: allBarred, repeating } = addEvidence(trial.evidence, {
      matches: earlier.length > 0 && causes.length > 0 ? [[causes, 1]] : [],
      repeating: pairs.flatMap((pair) => pair.repeating),
      barred,
      ignored: typeof autoVary === 'object' ? [...(autoVary.ignore ?? [])] : [],
    });

    const names = namesOf(key.url, tags);
    for (const { other, differing, isPathExpired } of pairs) {
      if (other.response === response) continue;
      // A token is no part of the digest, so it is to blame only if nothing else differs.
      const others = differing.filter((name) => !name.startsWith(HOLE));
      if (!response || !other.response) {
        // It may be a guard's refusal or an outage, and an outage must not rule out every helper.
        const plain = others.filter((name) => /^(header|cookie):/.test(name) || repeating.includes(name));
        addEvidence(trial.evidence, { barred: plain });
        continue;
      }
      const isExplained = others.some((name) => allBarred.includes(name) || repeating.includes(name));
      if (isPathExpired && !isExplained) addEvidence(trial.evidence, { barred: [PATH_EXPIRY] });
      if (differing.length === 0 || isExpired(names, other)) continue;
      // Another process may have expired it.
      const { tracker } = key.core.shardFor(key.id);
      if (await tracker.mayHaveExpired(names, other.began).catch(() => false)) continue;
      addEvidence(trial.evidence, { conflicts: [[others.length > 0 ? others : differing, 1]] });
    }
  }
}
