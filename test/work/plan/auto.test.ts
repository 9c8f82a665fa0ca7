import fc from 'fast-check';
import { sql } from 'kysely';
import { expect, it } from 'vitest';
import { encrypt, plan } from '../../../src/index.js';
import { prepare } from '../../../src/work/plan/prepare.js';
import { reviseProfile } from '../../../src/work/plan/revise-profile.js';
import { scanTable } from '../../../src/work/plan/scan.js';
import type { Profile } from '../../../src/core/fds/profile.js';
import { type Job, runJob } from '../../../src/db/job/job.js';
import type { EngineOptions } from '../../../src/db/job/options.js';
import { engineSettings, schemeSettings } from '../../../src/db/job/settings.js';
import { findTable, openTable } from '../../../src/db/source/open-table.js';
import { bruteForce, tables } from '../../support/brute-force.js';
import { expectStoredPromises } from '../../support/promises.js';
import { createWorld, peopleSql } from '../../support/world.js';

const world = await createWorld();
const { owner, on } = world;

const witnessSetsOf = (profile: Profile) =>
  profile
    .witnessSets()
    .map(Number)
    .sort((a, b) => a - b);

async function scanned(job: Job, name: string, options: EngineOptions) {
  const [settings, engine] = [schemeSettings({}), engineSettings(options)];
  const table = await openTable(job, await findTable(job, name), settings);
  const scan = await scanTable(job, table, engine);
  return { table, scan, engine, prepare: () => prepare({ job, table, scan, settings, engine }) };
}

it('the default engine agrees with brute force, in at most eight queries', async () => {
  const property = fc.asyncProperty(tables(50), fc.constantFrom(1, 3, 10), async ({ rows, width }, sampleRows) => {
    const cells = [...Array(width).keys()].map((column) => `cells ->> ${column} AS c${column}`);
    await owner.run('DROP TABLE IF EXISTS drawn');
    await owner.run(`CREATE TABLE drawn AS SELECT ${cells} FROM json_array_elements($1) AS cells`, [
      JSON.stringify(rows),
    ]);
    await runJob({ source: owner.url }, async (job) => {
      const { profile } = await (await scanned(job, 'drawn', { sampleRows })).prepare();
      expect(witnessSetsOf(profile)).toEqual(bruteForce(rows, width).witnessSets);
      expect(job.queries).toBeLessThanOrEqual(8);
    });
  });
  await fc.assert(property, { seed: 1, numRuns: 60 });
});

it('a table that fits the sample takes no query, and a larger one keeps the promises with a few', async () => {
  await owner.run(peopleSql('people'));
  expect(await plan(on('people'))).toMatchObject({ queries: 0 });
  expect((await encrypt({ ...on('people'), sampleRows: 20 })).queries).toBeGreaterThan(0);
  await expectStoredPromises(world, 'people', ['id', 'zip', 'city', 'name', 'country']);
});

it('plans as the memory engine does, with room or without', async () => {
  await owner.run(`CREATE TABLE large AS
    SELECT n AS id, n % 9000 AS zip, n % 9000 % 70 AS city, abs(hashint4(n)) % 400000 AS price, n % 3 = 0 AS flag
    FROM generate_series(1, 40000) AS n`);
  const options = { ...on('large'), sampleRows: 1000, maxOverhead: 'none' } as const;
  const { mas, maxSets, added, groups } = await plan({ ...options, engine: 'memory' });
  for (const memoryLimit of [1, undefined])
    expect(await plan({ ...options, memoryLimit })).toMatchObject({ mas, maxSets, added, groups });
});

it('holds a table with many dependencies if it can, and proves them from the spool if not', async () => {
  const cells = [...Array(12).keys()].map((column) => `abs(hashint4(12 * n + ${column})) % 60 AS c${column}`);
  await owner.run(`CREATE TABLE wide AS SELECT ${cells} FROM generate_series(1, 8000) AS n`);
  const options = { ...on('wide'), sampleRows: 2000 };
  const { mas, maxSets } = await plan({ ...options, engine: 'memory' });
  const [held, spooled] = [await plan(options), await plan({ ...options, memoryLimit: 1 })];
  for (const result of [held, spooled]) expect(result).toMatchObject({ mas, maxSets });
  expect(held.queries).toBeGreaterThan(0);
  expect(spooled.queries).toBeGreaterThan(held.queries);
  expect(spooled.queries).toBeLessThanOrEqual(8);
});

it.each(['auto', 'sql'] as const)('the %s engine leaves the planner fit for catalog queries', async (engine) => {
  await owner.run(`DROP TABLE IF EXISTS tuned; ${peopleSql('tuned')}`);
  await runJob({ source: owner.url }, async (job) => {
    const { table } = await (await scanned(job, 'tuned', { engine, sampleRows: 5 })).prepare();
    const off = sql`SELECT name FROM pg_settings WHERE name LIKE 'enable%' AND setting = 'off' AND reset_val = 'on'`;
    expect([job.queries > 0, await table.source.session.query(off)]).toEqual([true, []]);
  });
});

it.each([5, 20_000])('a profile is revised with no query, from a sample of %i rows', async (sampleRows) => {
  await owner.run(`DROP TABLE IF EXISTS changing; ${peopleSql('changing')}`);
  const truth = async () => bruteForce(await owner.cells('TABLE changing'), 5).witnessSets;
  const before = await runJob({ source: owner.url }, async (job) => (await scanned(job, 'changing', {})).prepare());
  await owner.run(`DELETE FROM changing WHERE id > 31; INSERT INTO changing VALUES (0, 1, 'city 2', 'new', 'NZ')`);
  expect(await truth()).not.toEqual(witnessSetsOf(before.profile));
  await runJob({ source: owner.url }, async (job) => {
    const { table, scan, engine } = await scanned(job, 'changing', { sampleRows });
    const position = (await owner.column('SELECT id FROM changing')).map(Number).indexOf(0) + 1;
    const change = { before: before.profile, arrived: Int32Array.of(position), anyDeparted: true };
    expect(witnessSetsOf(await reviseProfile(job, table, scan, engine, change))).toEqual(await truth());
    expect(job.queries).toBe(0);
  });
});
