// Reads and runs a `{% cache %}` block, for any template engine.
import { cacheFragment, type FragmentOptions } from '../cache/fragments';
import { toSeconds } from '../common/duration';

/** One argument of a `{% cache %}` block, as the template wrote it. */
export interface BlockArgument {
  /** For `using=...`, `using`. */
  label?: string | undefined;
  /** The text of a bare word, or what is between the quotes of a string. */
  text?: string | undefined;
  quoted: boolean;
}

/** The position of each argument, by its role. */
export interface BlockLayout {
  name: string;
  timeout: number | 'forever' | undefined;
  timeoutText: string | undefined;
  varyOn: number[];
  labelled: [label: string, place: number][];
}

const USAGE = `{% cache [timeout] name [vary on ...] [using="alias"] [tags=...] %}`;

const misuse = (problem: string): SyntaxError => new SyntaxError(`cache block: ${problem}. Write ${USAGE}`);

function isDuration(text: string | undefined): boolean {
  try {
    return toSeconds(text, 'timeout') >= 0;
  } catch {
    return false;
  }
}

/** Assigns each of a block's arguments its role, when the template is parsed. */
export function layOut(args: readonly BlockArgument[]): BlockLayout {
  const placed = args.map((argument, place) => ({ ...argument, place }));
  const labelled = placed.flatMap(({ label, place }): [string, number][] => (label ? [[label, place]] : []));
  const unknown = labelled.find(([label]) => label !== 'using' && label !== 'tags');
  if (unknown) throw misuse(`unknown argument "${unknown[0]}"`);

  const positional = placed.filter(({ label }) => label === undefined);
  const [first, second] = positional;
  // The timeout is left out if the first argument cannot be one, or the second cannot be a name.
  const startsWithName = second?.text === undefined || (first?.quoted === true && !isDuration(first.text));
  const [name, ...varyOn] = positional.slice(startsWithName ? 0 : 1);
  if (!name?.text) throw misuse('it needs a name');
  const timeout = startsWithName ? undefined : first;
  const forever = timeout?.quoted === false && /^(none|nil|null)$/i.test(timeout.text ?? '');
  return {
    name: name.text,
    timeout: forever ? 'forever' : timeout?.place,
    timeoutText: timeout?.text,
    varyOn: varyOn.map(({ place }) => place),
    labelled,
  };
}

/** Runs a block. `evaluate` returns the value of the argument at a position. */
export async function runBlock(
  layout: BlockLayout,
  evaluate: (place: number) => unknown,
  body: () => Promise<string>,
): Promise<string> {
  const valueAt = async (place: number): Promise<unknown> => await evaluate(place);
  const options: Record<string, unknown> = { varyOn: await Promise.all(layout.varyOn.map(valueAt)) };
  for (const [label, place] of layout.labelled) options[label] = await valueAt(place);
  if (layout.timeout !== undefined) {
    options.timeout = layout.timeout === 'forever' ? null : await valueAt(layout.timeout);
    // The argument may be a name, with the timeout omitted. A wrong guess would show one visitor another's copy.
    if (options.timeout === undefined) {
      throw misuse(
        `the timeout ${layout.timeoutText ?? ''} is undefined; if it is the name, put it in quotes`,
      );
    }
  }
  return cacheFragment(layout.name, options as FragmentOptions, body);
}
