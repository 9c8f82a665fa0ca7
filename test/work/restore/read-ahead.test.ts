import { expect, it } from 'vitest';
import { ReadAhead } from '../../../src/work/restore/rows/read-ahead.js';

it('reads one item ahead, reports a failure in its turn, and reads again on request', async () => {
  const begun: number[] = [];
  const reader = new ReadAhead([1, 2, 3], async (item: number) => {
    if (begun.push(item) === 3) throw new Error('damaged');
    return 10 * item;
  });
  expect([await reader.take(1), [...begun]]).toEqual([10, [1, 2]]);
  expect([await reader.take(2), [...begun]]).toEqual([20, [1, 2, 3]]);
  await expect(reader.take(3)).rejects.toThrow('damaged');
  expect([await reader.take(1), begun]).toEqual([10, [1, 2, 3, 1]]);
  await reader.close();
});
