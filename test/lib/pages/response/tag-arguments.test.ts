// What addCacheTags does with a wrong first argument.
import { addCacheTags } from 'cachepage';

test.each([[['post:1']], ['post:1'], [undefined]])('addCacheTags refuses %j as the response', (given) => {
  expect(() => addCacheTags(given)).toThrow('addCacheTags: res must be the response');
});
