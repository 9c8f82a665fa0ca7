import { expect, it } from 'vitest';
import { encrypt, verify } from '../../src/index.js';
import { prepare, type Prepared } from '../../src/prepare/prepare.js';
import { scanTable } from '../../src/prepare/scan.js';
import { Profile } from '../../src/profile/profile.js';
import { atProvider } from '../../src/publish/provider-site.js';
import { publish } from '../../src/publish/publication.js';
import { writeRequest } from '../../src/publish/request.js';
import { publishVersion } from '../../src/publish/write-version.js';
import { runJob } from '../../src/runtime/job.js';
import { PlanBuilder } from '../../src/scheme/plan-builder.js';
import { createWorld, peopleSql } from '../support/world.js';

const { owner, on } = await createWorld();
await owner.run(peopleSql('people', 8000));

/** Stores the table with genuine seals, and with a pair of rows for each of the sets that `shown` gives. */
function storeWrongly(shown: (prepared: Prepared) => bigint[], { inManifest }: { inManifest: boolean }) {
  return runJob(on('people'), async (command) => {
    const request = writeRequest('encrypt', { ...on('people'), split: 'all' });
    await publish(command, request, atProvider(command, request), async (run) => {
      const { job, table, settings } = run;
      const prepared = await prepare(job, table, await scanTable(job, table, request.engine), settings, request.engine);
      const sets = shown(prepared);
      const builder = new PlanBuilder();
      for (const set of sets) builder.addWitness(set, prepared.profile.constants(), 1);
      const profile = inManifest ? new Profile(5, sets) : prepared.profile;
      await publishVersion(run, { ...prepared, profile, plan: builder.build() }, 1);
    });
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
