// `npm test` tries each behaviour once. `npm run test:all` tries it on every store, with every ORM and more seeds.
const isMatrix = process.env.MATRIX === '1';

/** `all` in the whole matrix, and otherwise `few`: by default the first of them. */
const inMatrix = (all, few = all.slice(0, 1)) => (isMatrix ? all : few);

const SEEDS = process.env.SEEDS?.split(',').map(Number) ?? inMatrix([1, 2, 3]);

/** How many requests come at once where a test needs more than a pool has connections. */
const CROWD = inMatrix(50, 12);

/** Declares tests of sheer load, or repeats of a behaviour, which only the whole matrix has. */
function onlyInMatrix(declare) {
  if (isMatrix) declare();
}

module.exports = { CROWD, SEEDS, inMatrix, isMatrix, onlyInMatrix };
