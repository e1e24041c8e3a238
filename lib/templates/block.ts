// Reads and runs a `{% cache %}` block, for any template engine.
import { cacheFragment, type FragmentOptions } from '../cache/fragments';
import { secondsIn } from '../common/errors';

/** One argument of a `{% cache %}` block, as the template wrote it. */
export interface BlockArgument {
  /** For `using=...`, `using`. */
  label?: string | undefined;
  /** The text of a bare word, or what is between the quotes of a string. */
  text?: string | undefined;
  quoted: boolean;
}

/** A block's name and its arguments, of which those that it varies on have no label. */
export interface BlockLayout {
  name: string;
  args: BlockArgument[];
}

const USAGE = `{% cache [timeout] name [vary on ...] [using="alias"] [tags=...] %}`;

const misuse = (problem: string): SyntaxError => new SyntaxError(`cache block: ${problem}. Write ${USAGE}`);

/** Labels a block's timeout and name, when the template is parsed. */
export function layOut(given: readonly BlockArgument[]): BlockLayout {
  const unknown = given.find(({ label }) => label && label !== 'using' && label !== 'tags');
  if (unknown) throw misuse(`unknown argument "${unknown.label}"`);

  const [first, second] = given.filter(({ label }) => label === undefined);
  // The timeout is left out if the first argument cannot be one, or the second cannot be a name.
  const startsWithName =
    second?.text === undefined || (first?.quoted === true && Number.isNaN(secondsIn(first.text)));
  const name = (startsWithName ? first : second)?.text;
  if (!name) throw misuse('it needs a name');
  const labels = startsWithName ? ['name'] : ['timeout', 'name'];
  return { name, args: given.map((each) => ({ ...each, label: each.label ?? labels.shift() })) };
}

/** Runs a block. `evaluate` returns the value of the argument at a position. */
export async function runBlock(
  { name, args }: BlockLayout,
  evaluate: (place: number) => unknown,
  body: () => Promise<string>,
): Promise<string> {
  const varyOn: unknown[] = [];
  const options: Record<string, unknown> = { varyOn };
  for (const [place, { label, text = '', quoted }] of args.entries()) {
    if (label === 'name') continue;
    const isForever = label === 'timeout' && !quoted && /^(none|nil|null)$/i.test(text);
    const value = isForever ? null : await evaluate(place);
    // The argument may be a name, with the timeout omitted. A wrong guess would show one visitor another's copy.
    if (label === 'timeout' && value === undefined)
      throw misuse(`the timeout ${text} is undefined; if it is the name, put it in quotes`);
    if (label) options[label] = value;
    else varyOn.push(value);
  }
  return cacheFragment(name, options as FragmentOptions, body);
}
