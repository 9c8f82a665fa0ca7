import pg from 'pg';
import { expect, it } from 'vitest';
import { decrypt, encrypt, type ProgressEvent, verify } from '../../../src/index.js';
import { atEnd, createDatabase } from '../../support/database.js';
import { createWorld, peopleSql } from '../../support/world.js';

const { owner, provider, on } = await createWorld();
await owner.run(peopleSql('people', 5000));

function poolOf(connectionString: string, max: number) {
  const pool = new pg.Pool({ connectionString, max });
  pool.on('error', () => undefined);
  atEnd(() => pool.end());
  return pool;
}

it("takes the caller's pools, and leaves them open and as they were", async () => {
  const pools = { source: poolOf(owner.url, 2), target: poolOf(provider.url, 2) };
  const settings = async () =>
    (
      await pools.source.query(
        `SELECT current_setting('search_path') AS path, current_setting('enable_hashagg') AS hashing, now() = statement_timestamp() AS fresh`,
      )
    ).rows;
  const before = await settings();
  await encrypt({ ...on('people'), ...pools, sampleRows: 100 });
  await decrypt({ ...on('people'), ...pools, into: 'back' });
  await expect(decrypt({ ...on('people'), ...pools, into: 'back' })).rejects.toMatchObject({ code: 'ALREADY_EXISTS' });
  expect(await verify({ ...on('people'), ...pools })).toMatchObject({ ok: true });
  expect(await settings()).toEqual(before);
  for (const pool of Object.values(pools)) expect(pool.idleCount).toBe(pool.totalCount);
});

it('refuses a pool that is too small, rather than wait for ever', async () => {
  await expect(encrypt({ ...on('people'), source: poolOf(owner.url, 1) })).rejects.toMatchObject({
    code: 'POOL_TOO_SMALL',
  });
});

it('reports progress through each step', async () => {
  const events: ProgressEvent[] = [];
  const { rows, seconds } = await encrypt({ ...on('people'), onProgress: (event) => events.push(event) });
  const steps = events.flatMap((event) => (event.type === 'step' ? [event] : []));
  expect([...new Set(steps.map(({ step }) => step))]).toEqual([
    'read',
    'profile',
    'classes',
    'plan',
    'write',
    'commit',
  ]);
  expect(Object.keys(seconds)).toEqual(['read', 'profile', 'classes', 'plan', 'write', 'commit']);
  expect(steps.findLast(({ step }) => step === 'write')).toMatchObject({
    done: 5000 + rows.added,
    total: 5000 + rows.added,
  });
});

it('an abort amid the rows gives the clients back to their pool', async () => {
  const [controller, target] = [new AbortController(), poolOf(provider.url, 2)];
  const onProgress = (event: ProgressEvent) =>
    event.type === 'step' && event.step === 'write' && event.done > 0 && controller.abort();
  await expect(encrypt({ ...on('people'), target, onProgress, signal: controller.signal })).rejects.toMatchObject({
    name: 'AbortError',
  });
  expect(target.idleCount).toBe(target.totalCount);
  expect(await verify({ ...on('people'), target })).toMatchObject({ ok: true });
});

it.each([
  { alpha: 0 },
  { alpha: 1 },
  { alpha: NaN },
  { split: 1.5 },
  { maxOverhead: 5 },
  { jobs: 0 },
  { columns: [] },
  { table: 'a.b.c.d' },
  { as: '_f2_manifest' },
])('refuses the option %j', async (option) => {
  await expect(encrypt({ ...on('people'), ...(option as object) })).rejects.toMatchObject({
    code: 'INVALID_OPTION',
    exitCode: 2,
  });
});

it('a pool whose connections have been used before finds the target schema that the run has just made', async () => {
  const fresh = await createDatabase('warm');
  const target = poolOf(fresh.url, 2);
  for (let round = 0; round < 8; round++) {
    await fresh.run('DROP SCHEMA IF EXISTS f2_encrypted CASCADE');
    expect((await encrypt({ ...on('people'), where: 'id < 9', target, ledger: false })).target).toBe(
      'f2_encrypted.people',
    );
  }
});
