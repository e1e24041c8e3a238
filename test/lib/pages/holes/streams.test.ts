import { cacheMiddleware, hole } from 'cachepage';
import { site } from '../../../support/http';

const holes = { slow: async () => 'A', quick: () => 'B' };

test('a stream may name a hole while an earlier one is being filled', async () => {
  const app = await site(cacheMiddleware({ holes }), (req, res) => {
    res.type('html').write(`${hole(res, 'slow')}|`);
    res.end(hole(res, 'quick'));
  });
  expect([(await app.get()).text, (await app.get()).text, app.renders]).toEqual(['A|B', 'A|B', 1]);
});
