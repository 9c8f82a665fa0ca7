import { describe, expect, it } from 'vitest';
import { decrypt, encrypt, F2Error, status, sync, verify } from '../../../src/index.js';
import { startCli } from '../../support/cli.js';
import { Db, waitFor } from '../../support/database.js';
import { startProxy, type Trap } from '../../support/proxy.js';
import { createWorld, peopleSql, storedState } from '../../support/world.js';

const { owner, provider, keyFile } = await createWorld();
const proxies = { source: await startProxy(owner.url), target: await startProxy(provider.url) };
// The ledger has its own connection, so that a trap meets only the run's.
const options = {
  source: proxies.source.url,
  target: proxies.target.url,
  ledger: owner.url,
  keyFile,
  table: 'people',
  engine: 'sql' as const,
  sampleRows: 20,
};
const flags = [
  '--source',
  options.source,
  '--target',
  options.target,
  '--ledger',
  owner.url,
  '--key-file',
  keyFile,
  '--engine',
  'sql',
];
await owner.run(peopleSql('people', 4000));
await encrypt(options);

const POINTS: [name: string, side: 'source' | 'target', trap: Omit<Trap, 'action'>][] = [
  ['locking the source', 'source', { after: /LOCK TABLE/ }],
  ['profiling', 'source', { after: /HAVING/ }],
  ['reading classes', 'source', { after: /AS packed/ }],
  ['claiming the target', 'target', { after: /pg_try_advisory/ }],
  ['loading, mid-COPY', 'target', { after: /FROM STDIN/, bytesLater: 200_000 }],
  ['storing the manifest', 'target', { after: /COPY \S+_f2_manifest/ }],
  ['swapping', 'target', { after: /RENAME TO/ }],
];
const MID_READ: (typeof POINTS)[0] = ['reading, mid-COPY', 'source', { after: /TO STDOUT/, bytesLater: 20_000 }];
const terminate = ({ backendPid }: { backendPid: number }) =>
  waitFor(
    async () =>
      (await owner.column('SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE pid = $1', [backendPid]))
        .length === 0,
  );

async function expectNothingLeftBehind() {
  expect(
    await provider.column(
      `SELECT relname FROM pg_class WHERE relkind = 'r' AND relnamespace = 'f2_encrypted'::regnamespace ORDER BY 1`,
    ),
  ).toEqual(['_f2_manifest', 'people']);
  expect(await owner.count('f2.runs WHERE finished_at IS NULL')).toBe(0);
  expect(await owner.count(`f2._added_records JOIN f2.runs USING (run_id) WHERE outcome <> 'succeeded'`)).toBe(0);
  await waitFor(
    async () =>
      (await owner.count(
        `pg_stat_activity WHERE application_name = 'f2-pg' AND datname IN ('${owner.name}', '${provider.name}')`,
      )) === 0,
  );
}

/** After the fault the old version is whole, and the next run succeeds and leaves no trace of it. */
async function expectSurvives(fault: () => Promise<void>) {
  const before = await storedState(provider, 'people');
  await fault();
  expect(await storedState(provider, 'people')).toBe(before);
  await encrypt(options);
  await expectNothingLeftBehind();
}

describe.each([...POINTS, MID_READ])('while %s,', (_, side, trap) => {
  const failure = { exitCode: side === 'source' ? 3 : 4, transient: true };

  it.each([
    ['the connection is cut', ({ cut }: { cut: () => void }) => cut()],
    ['the backend is killed', terminate],
  ])('%s', (__, action) =>
    expectSurvives(async () => {
      proxies[side].set({ ...trap, action });
      await expect(encrypt(options)).rejects.toMatchObject(failure);
    }),
  );

  it('the job is aborted, though the server never answers', () =>
    expectSurvives(async () => {
      const controller = new AbortController();
      const reason = new Error('enough');
      let job: Promise<unknown> | undefined = undefined;
      proxies[side].set({ ...trap, action: ({ cut }) => (controller.abort(reason), job?.catch(cut)) });
      job = encrypt({ ...options, signal: controller.signal });
      await expect(job).rejects.toBe(reason);
    }));

  it('the agent is killed', () =>
    expectSurvives(async () => {
      const { child, ended } = startCli(['encrypt', 'people', ...flags, '--sample-rows', '20']);
      proxies[side].set({ ...trap, action: () => (child.kill('SIGKILL'), ended) });
      expect(await ended).toMatchObject({ signal: 'SIGKILL' });
    }));
});

it.each([
  ['SIGINT', 130, POINTS[1]],
  ['SIGINT', 130, POINTS[4]],
  ['SIGTERM', 143, MID_READ],
  ['SIGTERM', 143, POINTS[6]],
] as const)('%s exits %i and is recorded', (signal, exitCode, [, side, trap]) =>
  expectSurvives(async () => {
    const { child, ended } = startCli(['encrypt', 'people', ...flags, '--sample-rows', '20']);
    proxies[side].set({ ...trap, action: () => (child.kill(signal), ended) });
    expect(await ended).toMatchObject({ status: exitCode, stderr: expect.stringContaining(signal) });
    expect(await owner.value('SELECT outcome FROM f2.runs ORDER BY started_at DESC LIMIT 1')).toBe('interrupted');
  }),
);

it.each([
  ['rows', 'people', 'INSERT', 'WHEN (NEW._f2_row = 2000)'],
  ['manifest', '_f2_manifest', 'INSERT', ''],
])("the target's disk fills while it takes the %s", (_, table, event, condition) =>
  expectSurvives(async () => {
    await provider.run(`CREATE FUNCTION full_disk() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE disk_full; END $$;
      CREATE TRIGGER fails BEFORE ${event} ON f2_encrypted.${table} FOR EACH ROW ${condition} EXECUTE FUNCTION full_disk()`);
    await expect(encrypt(options)).rejects.toMatchObject({ exitCode: 4, sqlState: '53100' });
    await provider.run('DROP FUNCTION full_disk CASCADE');
  }),
);

it('a ledger that fails before the commit stops the run', () =>
  expectSurvives(async () => {
    proxies.source.set({ after: /COPY f2\._added_records/, action: ({ cut }) => cut() });
    await expect(encrypt({ ...options, ledger: undefined })).rejects.toMatchObject({ exitCode: 3 });
  }));

describe('around the commit,', () => {
  const lastRun = () =>
    owner.rows(
      'SELECT outcome, (SELECT count(*)::int FROM f2.added_records a WHERE a.run_id = r.run_id) AS added FROM f2.runs r ORDER BY started_at DESC LIMIT 1',
    );

  it('a commit that never arrives is settled as interrupted', async () => {
    proxies.target.set({ after: /COMMIT\0/, action: ({ cut }) => cut() });
    await expect(encrypt(options)).rejects.toMatchObject({ code: 'COMMIT_UNKNOWN', exitCode: 4 });
    await waitFor(async () => (await status(options)).tables[0].outcome === 'interrupted');
    expect(await verify(options)).toMatchObject({ ok: true });
  });

  it("an agent killed between the provider's commit and the ledger's is put right by the next command", async () => {
    const before = await storedState(provider, 'people');
    const { child, ended } = startCli(['encrypt', 'people', ...flags]);
    // The trap springs on the server's answer.
    proxies.target.set({ after: /COMMIT\0/, bytesLater: 1, action: () => (child.kill('SIGKILL'), ended) });
    await ended;
    expect(await storedState(provider, 'people')).not.toBe(before);
    expect(await lastRun()).toEqual([{ outcome: 'committing', added: 0 }]);
    const { ok, rows } = await verify(options);
    expect([ok, await lastRun()]).toEqual([true, [{ outcome: 'succeeded', added: rows!.added }]]);
    await expectNothingLeftBehind();
  });

  it('an abort comes too late, and the run succeeds', async () => {
    const controller = new AbortController();
    proxies.target.set({ after: /COMMIT\0/, action: () => controller.abort() });
    const { runId } = await encrypt({ ...options, signal: controller.signal });
    expect(await verify(options)).toMatchObject({ ok: true, runId });
  });
});

describe('other sessions:', () => {
  it('writes to the source during a run are not seen by it, and TRUNCATE waits', async () => {
    await owner.run('CREATE TABLE at_start AS TABLE people');
    let truncation: unknown;
    proxies.source.set({
      after: /HAVING/,
      async action() {
        await owner.run(
          `UPDATE people SET city = 'moved', country = 'AU' WHERE id % 2 = 0; INSERT INTO people SELECT * FROM people LIMIT 9`,
        );
        truncation = await owner.run(`SET LOCAL lock_timeout = 50; TRUNCATE people`).catch((error) => error.code);
      },
    });
    await encrypt({ ...options, sampleRows: 2 });
    expect(truncation).toBe('55P03');
    await owner.run('TRUNCATE people; INSERT INTO people TABLE at_start');
    expect(await verify(options)).toMatchObject({ ok: true });
  });

  it('a second run on the table is refused while the first goes on, but one on another table is not', async () => {
    let second: unknown;
    proxies.target.set({
      ...POINTS[4][2],
      async action() {
        second = await sync(options).catch((error) => error);
        await encrypt({ ...options, targetSchema: 'elsewhere' });
      },
    });
    const { runId } = await encrypt(options);
    expect(second).toBeInstanceOf(F2Error);
    expect(second).toMatchObject({ code: 'RUN_IN_PROGRESS', exitCode: 4 });
    expect(await verify(options)).toMatchObject({ ok: true, runId });
  });

  it.each([
    ['swapped', ''],
    ['refilled under a view', 'CREATE VIEW kept AS TABLE f2_encrypted.people'],
  ])('a reader sees a whole version of a table that is %s', async (_, setUp) => {
    await provider.run(setUp);
    const [reader, early] = [await Db.connect(provider.url), await Db.connect(provider.url)];
    const [before, rowsBefore] = [await storedState(provider, 'people'), await provider.count('f2_encrypted.people')];
    let during: unknown;
    proxies.target.set({ ...POINTS[5][2], action: async () => (during = await storedState(reader, 'people')) });
    await early.run('BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1');
    const { rows } = await encrypt({ ...options, where: setUp ? 'id < 3000' : 'id < 3500' });
    expect(during).toBe(before);
    expect([rowsBefore, rows.source + rows.added]).toContain(await early.count('f2_encrypted.people'));
    await early.run('COMMIT');
    await provider.run('DROP VIEW IF EXISTS kept');
  });

  it('a table whose columns change can be read while the next table is sent', async () => {
    await owner.run(`${peopleSql('altered', 30)}; ${peopleSql('next', 30)}`);
    const both = { ...options, table: undefined, tables: ['altered', 'next'], targetSchema: 'reshaped' };
    await encrypt(both);
    await owner.run('ALTER TABLE altered DROP zip, ADD extra int');
    const reader = await Db.connect(provider.url);
    await reader.run(`SET lock_timeout = '5s'`);
    let during: unknown;
    const read = () => storedState(reader, 'altered', 'reshaped').catch(String);
    const before = await read();
    proxies.target.set({ after: /COPY "reshaped"."next"/, action: async () => (during = await read()) });
    await encrypt(both);
    expect(during).toBe(before);
    expect(await read()).not.toBe(before);
  });

  it('a lock that is never released ends the run, not the old version', () =>
    expectSurvives(async () => {
      const reader = await Db.connect(provider.url);
      await reader.run('BEGIN; LOCK f2_encrypted.people IN ACCESS SHARE MODE');
      await expect(encrypt({ ...options, lockTimeout: 0.2 })).rejects.toMatchObject({
        exitCode: 4,
        message: expect.stringContaining('--lock-timeout'),
      });
      await reader.run('COMMIT');
    }));
});

describe('other jobs, cut off,', () => {
  const cutAt = (side: 'source' | 'target', trap: Omit<Trap, 'action'>) =>
    proxies[side].set({ ...trap, action: ({ cut }) => cut() });

  it.each([
    ['target', 4, { after: /TO STDOUT/, bytesLater: 200_000 }],
    ['source', 3, { after: /FROM STDIN/, bytesLater: 20_000 }],
  ] as const)('decrypt restores nothing when the %s goes', async (side, exitCode, trap) => {
    cutAt(side, trap);
    await expect(decrypt({ ...options, into: 'partial' })).rejects.toMatchObject({ exitCode });
    expect(await owner.has('partial')).toBe(false);
  });

  it('a delta leaves the old version, though its deletions were done', async () => {
    await encrypt({ ...options, split: 'all' });
    await owner.run('UPDATE people SET id = -id WHERE id < 50');
    const before = await storedState(provider, 'people');
    cutAt('target', { after: /COPY \S+_f2_manifest/ });
    await expect(sync(options)).rejects.toMatchObject({ exitCode: 4 });
    expect(await storedState(provider, 'people')).toBe(before);
    expect(await sync(options)).toMatchObject({ mode: 'delta' });
  });

  it.each([/FROM STDIN/, /DROP TABLE/, /COMMIT\0/])(
    'in place, at %s, the table is as it was, either way',
    async (after) => {
      const inPlace = { ...options, target: undefined, inPlace: true };
      const rows = await owner.cells('TABLE people');
      cutAt('source', { after });
      await expect(encrypt(inPlace)).rejects.toMatchObject({ transient: true });
      expect(await owner.cells('TABLE people')).toEqual(rows);

      await encrypt(inPlace);
      cutAt('source', { after });
      await expect(decrypt(inPlace)).rejects.toMatchObject({ transient: true });
      await decrypt(inPlace);
      expect(await owner.cells('TABLE people')).toEqual(rows);
      expect(await owner.count(`pg_class WHERE relname LIKE '\\_f2%'`)).toBe(0);
    },
  );
});
