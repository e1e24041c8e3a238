// A body is recorded exactly, and costs no more of the budget than its size, however it is cut up.
import fc from 'fast-check';
import { Recording } from '../../../../lib/pages/response/recording';

test('a body is the same whatever its chunks, though the app reuses its buffers', () => {
  const chunk = fc.oneof(
    fc.string({ unit: 'binary' }),
    fc.tuple(fc.nat(3000), fc.nat(255)).map(([size, byte]) => Buffer.alloc(size, byte)),
  );
  fc.assert(
    fc.property(fc.array(chunk), chunk, (chunks, last) => {
      const recording = new Recording(Infinity);
      for (const each of chunks) {
        const reused = typeof each === 'string' ? each : Buffer.from(each);
        recording.add(reused, undefined, false);
        if (typeof reused !== 'string') reused.fill('?');
      }
      recording.add(last, undefined, true);
      const body = recording.body();
      recording.release();
      expect(body.equals(Buffer.concat([...chunks, last].map((each) => Buffer.from(each))))).toBe(true);
    }),
  );
});

test('7.6 MB in writes of 8 bytes leave room for another stream of 32 MiB', () => {
  const [dripping, other, bytes] = [new Recording(Infinity), new Recording(Infinity), Buffer.alloc(8)];
  for (let write = 0; write < 950_000; write++) dripping.add(bytes, undefined, false);
  other.add(Buffer.alloc(32 * 2 ** 20), undefined, false);
  dripping.release();
  other.release();
  expect([dripping.failure, other.failure]).toEqual([undefined, undefined]);
});
