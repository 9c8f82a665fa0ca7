import { expect, it } from 'vitest';
import { encrypt, verify } from '../../../src/index.js';
import { sealManifest } from '../../../src/core/format/manifest/manifest.js';
import type { Prepared } from '../../../src/work/plan/prepare.js';
import { Profile } from '../../../src/core/fds/profile.js';
import { NumberSet } from '../../../src/core/rows/number-set.js';
import { runJob } from '../../../src/db/job/job.js';
import { PlanBuilder } from '../../../src/core/scheme/plan-builder.js';
import { requireStored } from '../../../src/work/read/open-stored.js';
import { rereadStored } from '../../../src/work/read/read-stored.js';
import { collect } from '../../support/batches.js';
import { encryptAltered } from '../../support/custom-plan.js';
import { keyIn, openedOf, putSealed } from '../../support/manifests.js';
import { createWorld, peopleSql } from '../../support/world.js';

const { owner, provider, on, keyFile } = await createWorld();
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

it.each([
  [witnessSets, 'passed'],
  [breakingAnFd, 'failed'],
])('reads all rows again if their numbers are too many to ask by (%#)', async (shown, dependencies) => {
  await storeWrongly(shown, { inManifest: false });
  const opened = await openedOf(provider, 'people', keyFile);
  opened.manifest.rows.nextNumber = 2 ** 29;
  await putSealed(provider, 'people', sealManifest(opened, keyIn(keyFile)));
  await provider.run('ALTER TABLE f2_encrypted.people DROP _f2_manifest');
  expect(await verdicts({ storedOnly: true })).toMatchObject({ seals: 'passed', dependencies });
  await provider.run('DROP SCHEMA f2_encrypted CASCADE');
});

it.each([
  ['withholds', 'DELETE FROM f2_encrypted.people WHERE _f2_row = 9'],
  ['repeats', 'INSERT INTO f2_encrypted.people SELECT * FROM f2_encrypted.people WHERE _f2_row = 9'],
  ['changes', 'UPDATE f2_encrypted.people SET zip = set_byte(zip, 0, get_byte(zip, 0) # 1) WHERE _f2_row = 9'],
])('notices a provider that %s a row in the second reading', async (_, fault) => {
  await encrypt(on('people'));
  const reread = () =>
    runJob(on('people'), async (job) => {
      const session = await job.connect('target');
      await job.begin(session, 'snapshot');
      const stored = await requireStored(session, { schema: 'f2_encrypted', name: 'people' }, keyIn(keyFile));
      const numbers = new NumberSet(stored.manifest.rows.nextNumber);
      for (const number of [1, 9, 8000]) numbers.add(number);
      return (await collect(rereadStored(job, stored, numbers))).map(({ fields }) => fields.rowCount);
    });
  expect(await reread()).toEqual([3]);
  await provider.run(fault);
  await expect(reread()).rejects.toMatchObject({ code: 'TAMPERED' });
});
