const WORDS = 'the cache keeps a page for as long as its timeout says and no visitor waits for another'.split(
  ' ',
);

/** Text that compresses about as well as real HTML. */
function filler(size) {
  let seed = 7;
  const next = () => (seed = (seed * 48_271) % 2_147_483_647);
  let text = '';
  while (text.length < size) {
    const words = Array.from({ length: 12 }, () => WORDS[next() % WORDS.length]);
    text += `<li><a href="/posts/${next() % 100_000}">${words.join(' ')}</a></li>\n`;
  }
  return Buffer.from(text).toString('latin1', 0, size);
}

const FILLERS = new Map([2048, 102_400].map((size) => [size, filler(size)]));

/** A page that says which request it is for. It costs almost nothing to render, which is hard on a cache. */
function pageFor({ size }, url, language = '') {
  return `<h1>${url} ${language}</h1>${FILLERS.get(size)}`.slice(0, size);
}

const median = (numbers) => numbers.toSorted((a, b) => a - b)[Math.floor(numbers.length / 2)];

module.exports = { median, pageFor };
