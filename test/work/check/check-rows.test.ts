import { expect, it, vi } from 'vitest';
import { encrypt, verify } from '../../../src/index.js';
import type { Prepared } from '../../../src/work/plan/prepare.js';
import { Profile } from '../../../src/core/fds/profile.js';
import { PlanBuilder } from '../../../src/core/scheme/plan-builder.js';
import { BatchBuilder } from '../../../src/work/write/rows/batch-builder.js';
import { encryptAltered } from '../../support/custom-plan.js';
import { createWorld, peopleSql } from '../../support/world.js';

const { owner, on } = await createWorld();
await owner.run(peopleSql('people', 8000));

/** Stores the table with genuine seals, and with a pair of rows for each of the sets that `shown` gives. */
function storeWrongly(shown: (prepared: Prepared) => bigint[], { inManifest }: { inManifest: boolean }) {
  return encryptAltered({ ...on('people'), split: 'all' }, (prepared) => {
    const sets = shown(prepared);
    const builder = new PlanBuilder();
    for (const set of sets) builder.addWitness(set, prepared.profile.constants(), 1);
    const profile = inManifest ? new Profile(5, sets) : prepared.profile;
    return { profile, plan: builder.build() };
  });
}

/** With room, and with too little to hold any of the rows. */
async function verdicts(options = {}) {
  const results = [];
  for (const memoryLimit of [1024, 1])
    results.push((await verify({ ...on('people'), ...options, ...{ memoryLimit }, sampleRows: 300 })).checks);
  expect(results[1]).toEqual(results[0]);
  return results[0];
}

it('passes a table in which every row is in a kept group', async () => {
  await encrypt({ ...on('people'), maxOverhead: 'none' });
  expect(await verdicts()).toMatchObject({ seals: 'passed', source: 'passed', dependencies: 'passed' });
});

const witnessSets = ({ profile }: Prepared) => profile.witnessSets();
/** Zip and country, without the city. */
const breakingAnFd = (prepared: Prepared) => [...witnessSets(prepared), 0b10010n];

it.each([
  ['the pairs of all witness sets', witnessSets, 'passed'],
  ['one pair too few', (prepared: Prepared) => witnessSets(prepared).slice(1), 'failed'],
  ['a pair that breaks an FD', breakingAnFd, 'failed'],
])('judges a ciphertext with %s, even without the source', async (_, shown, dependencies) => {
  await storeWrongly(shown, { inManifest: false });
  expect(await verdicts({ storedOnly: true })).toMatchObject({ seals: 'passed', dependencies });
});

it('notices a manifest that agrees with the ciphertext, but not with the source', async () => {
  await storeWrongly(breakingAnFd, { inManifest: true });
  expect(await verdicts({ storedOnly: true })).toMatchObject({ dependencies: 'passed' });
  expect(await verdicts()).toMatchObject({ source: 'passed', dependencies: 'failed' });
});

it('notices rows that share cells outside any piece, because they were given one nonce', async () => {
  const { take } = BatchBuilder.prototype;
  const faulty = vi.spyOn(BatchBuilder.prototype, 'take').mockImplementation(function (this: BatchBuilder) {
    const task = take.call(this);
    task.choices.nonces.fill(0);
    return task;
  });
  await owner.run('CREATE TABLE twins AS SELECT n % 2 AS a, n % 2 AS b, n FROM generate_series(1, 9) AS n');
  const storeWithNoPair = () =>
    encryptAltered({ ...on('twins'), split: 'all' }, () => ({
      profile: new Profile(3, [0n]),
      plan: new PlanBuilder().build(),
    }));
  await storeWithNoPair();
  faulty.mockRestore();
  expect((await verify({ ...on('twins'), storedOnly: true })).checks).toMatchObject({
    seals: 'passed',
    dependencies: 'failed',
  });
  await storeWithNoPair();
  expect((await verify({ ...on('twins'), storedOnly: true })).checks).toMatchObject({ dependencies: 'passed' });
});
