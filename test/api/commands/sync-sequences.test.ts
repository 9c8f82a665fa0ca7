import fc from 'fast-check';
import { expect, it } from 'vitest';
import { encrypt, sync } from '../../../src/index.js';
import { valueOf } from '../../support/brute-force.js';
import { columnNames, expectStoredPromises, fillTable } from '../../support/promises.js';
import { createWorld } from '../../support/world.js';

const world = await createWorld();
const { owner, provider, on } = world;

const row = fc.tuple(...[2, 3, 4, 9].map((values) => fc.noBias(fc.nat(values - 1)).map(valueOf)));
const edit = fc.record({
  at: fc.nat(),
  removed: fc.constantFrom(0, 1, 1, 3),
  rows: fc.array(row, { maxLength: 2 }),
  repeats: fc.boolean(),
});
const steps = fc.array(fc.array(edit, { maxLength: 3 }), { minLength: 5, maxLength: 5 });
const sequence = fc.tuple(fc.array(row, { maxLength: 14, size: 'max' }), steps, fc.constantFrom('0%', '5%'));
const modes = new Map();

// A test for each sequence, so that no test's time grows with their number.
it.each(fc.sample(sequence, { seed: 9, numRuns: 14 }))(
  'the promises hold after every step of sequence %# of inserts, updates and deletes',
  async (first, edits, maxOverhead) => {
    const rows = [...first];
    const settings = { split: 'all', maxOverhead } as const;
    await fillTable(owner, 'changing', 4, rows);
    await encrypt({ ...on('changing'), ...settings });
    for (const step of edits) {
      for (const { at, removed, rows: added, repeats } of step)
        rows.splice(at % (rows.length + 1), removed, ...added, ...(repeats ? rows.slice(0, 1) : []));
      await fillTable(owner, 'changing', 4, rows);
      const before = await provider.count('f2_encrypted.changing');
      const { mode, inserted, deleted } = await sync({
        ...on('changing'),
        ...(rows.length % 3 === 0 && { ledger: false }),
      });
      modes.set(mode, (modes.get(mode) ?? 0) + 1);
      const { stored } = await expectStoredPromises(world, 'changing', columnNames(4), settings);
      expect(stored.length).toBe(before + inserted - deleted);
    }
  },
);

it('those sequences reach every mode, and mostly deltas', () => {
  expect([...modes.keys()].sort()).toEqual(['delta', 'full', 'unchanged']);
  expect(modes.get('delta')).toBeGreaterThan(30);
});
