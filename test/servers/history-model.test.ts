// P11 over random histories. SEEDS=1-100 tries more of them.
import { randomBytes } from 'node:crypto';
import { expect, it, onTestFinished } from 'vitest';
import { Random } from '../../dev/tables/random.js';
import {
  decrypt,
  encrypt,
  forget,
  type ProgressEvent,
  query,
  rotateKey,
  sync,
  verify,
  versions,
} from '../../src/index.js';
import { daysLater } from '../support/clock.js';
import { Db } from '../support/database.js';
import { startProxy } from '../support/proxy.js';
import { FIRST_STATE, randomChange } from '../support/random-changes.js';
import { databaseOn, debianBin, dump, restore, seeds, serve } from './support.js';

const STEPS = 14;

const server = await serve({ bin: debianBin(), settings: { full_page_writes: 'off' } });
const admin = await Db.connect(server.url());

/** pg_dump's entries, with the rows of each table sorted. */
function contentsOf(url: string) {
  const entries = dump(url, '--exclude-schema', 'f2').split(/^--\n(?=-- (?:Data for )?Name: )/m);
  const tidy = (entry: string) => entry.split('\n').filter((line) => !/^(SET |--$|-- PostgreSQL|$)/.test(line));
  return entries.map((entry) => (entry.startsWith('-- Data for') ? tidy(entry).sort() : tidy(entry)).join('\n')).sort();
}

/** Where a sync loses its connection: as it loads, as it replaces the root, before its COMMIT arrives, and just after. */
const CUTS = [
  { after: /FROM STDIN/ },
  { after: /DELETE[^]*_f2_root:/ },
  { after: /COMMIT\b/ },
  { after: /COMMIT\b/, bytesLater: 1 },
];

it.each(seeds('1-2'))('seed %i: every kept version restores as the source then was', async (seed) => {
  const random = new Random(seed);
  const names: string[] = [];
  onTestFinished(async () => {
    for (const name of names) await admin.run(`DROP DATABASE ${name} WITH (FORCE)`);
  });
  const database = async () => {
    names.push(`db_${seed}_${names.length}`);
    await admin.run(`CREATE DATABASE ${names.at(-1)} STRATEGY file_copy`);
    return server.url(names.at(-1));
  };
  const [owner, provider] = [await Db.connect(await database()), await Db.connect(await database())];
  const proxy = await startProxy(provider.url);
  const common = { source: owner.url, target: proxy.url, key: randomBytes(32).toString('hex') };
  const all = () => ({ ...common, allSchemas: true, pgDump: `${debianBin()}/pg_dump` });

  /** By version, the dump taken then. */
  const dumps = new Map<number, string[]>();
  const log: string[] = [];
  let [day, backup] = [0, undefined as { sql: string; commits: number } | undefined];
  const listed = async () => (await versions(common)).versions.map(({ version }) => version);
  const commits = async () => Number(await owner.value('SELECT max(counter) FROM f2._roots'));
  const noteLatest = async () => {
    const [latest, now] = [(await listed()).at(-1)!, contentsOf(owner.url)];
    expect(dumps.get(latest) ?? now, `a sync left version ${latest}:\n${log.join('\n')}`).toEqual(now);
    dumps.set(latest, now);
  };
  const change = async () => {
    for (let count = random.between(1, 3); count > 0; count--) {
      const sql = await randomChange(random, owner);
      await owner.run(sql).then(
        () => log.push(sql),
        (error) => expect(error.code, sql).toMatch(/^(42|23|0A|2B)/),
      );
    }
  };
  const syncNow = async (more = {}) => {
    log.push(`sync ${JSON.stringify(more)}`);
    await daysLater(day, () => sync({ ...all(), ...more }));
    await noteLatest();
  };
  const checkKept = async () => {
    for (const asOf of await listed()) {
      const source = await database();
      const context = `version ${asOf} after:\n${log.join('\n')}`;
      await expect(
        decrypt({ ...common, allSchemas: true, source, asOf, restore: true }),
        context,
      ).resolves.toMatchObject({
        leftOut: [],
      });
      expect(contentsOf(source), context).toEqual(dumps.get(asOf));
    }
  };

  const changeAndSync = () =>
    change().then(() => syncNow(random.pick([{}, {}, { dropMissing: true }, { check: true }, { reshuffle: true }])));
  const events = {
    changeAndSync,
    async cut() {
      await change();
      const trap = random.pick(CUTS);
      // The run's earlier transactions at the provider commit too.
      const onProgress = ({ step }: ProgressEvent) => {
        if (step === 'write' || step === 'commit') proxy.set({ ...trap, action: ({ cut }) => cut() });
      };
      await daysLater(day, () => sync({ ...all(), onProgress })).catch((error) =>
        expect(error, error.message).toMatchObject({ transient: true }),
      );
      proxy.set({ after: /$^never/, action: () => undefined });
      if (!dumps.has((await listed()).at(-1)!)) await noteLatest();
    },
    async syncWithoutLedger() {
      await change();
      await syncNow({ ledger: false });
    },
    async rotate() {
      const newKey = randomBytes(32).toString('hex');
      await rotateKey({ ...common, newKey });
      [common.key, backup] = [newKey, undefined];
    },
    async expire() {
      day += random.pick([1, 5]);
      await syncNow({ keep: random.pick([3, '7d']) });
    },
    async forget() {
      const kept = await listed();
      const before = random.pick(kept);
      await forget({ ...common, before });
      expect(await listed()).toEqual(kept.slice(kept.indexOf(before)));
    },
    async rollBack() {
      await syncNow();
      if (!backup) return void (backup = { sql: dump(provider.url), commits: await commits() });
      restore(provider.url, `DROP SCHEMA f2_encrypted CASCADE;\n${backup.sql}`);
      if (backup.commits < (await commits()))
        await expect(query({ ...common, sql: 'TABLE whole' })).rejects.toMatchObject({ code: 'OUTDATED_VERSION' });
      await changeAndSync();
    },
  };

  await owner.run(FIRST_STATE);
  const settings = random.pick([
    {},
    { reviseFds: '2d', indexKeys: true },
    { split: 2, maxLhs: 'none' as const },
    { nearFds: true },
  ]);
  await encrypt({ ...all(), ...settings });
  await noteLatest();
  const kinds = Object.keys(events) as (keyof typeof events)[];
  for (let step = 0; step < STEPS; step++) {
    const kind = random.pick([...kinds, 'rollBack', ...Array<'changeAndSync'>(4).fill('changeAndSync')] as const);
    log.push(`-- ${kind}`);
    if (kind === 'forget') await checkKept();
    await events[kind]();
  }
  await syncNow();
  await checkKept();
  expect(await verify(all()), log.join('\n')).toMatchObject({ ok: true });

  // Once all that is earlier is forgotten, the provider has nothing but the latest version.
  await forget({ ...common, before: (await listed()).at(-1)! });
  expect(await provider.count(`f2_encrypted._f2_manifest WHERE table_name ^@ '_f2_kept'`)).toBe(0);
  if (await provider.has('f2_encrypted._f2_history')) expect(await provider.count('f2_encrypted._f2_history')).toBe(0);
});

it.each([{}, { reshuffle: true }])(
  'a dump whose snapshot is older than a sync with %o has every version',
  async (more) => {
    const stem = `dumped_${Object.keys(more).length}`;
    const [owner, provider, copy] = [
      await databaseOn(server, `${stem}_owner`),
      await databaseOn(server, `${stem}_provider`),
      await databaseOn(server, `${stem}_copy`),
    ];
    const options = { source: owner.url, target: provider.url, key: '05'.repeat(32), table: 'a' };
    await owner.run(FIRST_STATE);
    await encrypt({ ...options, split: 'all', keep: 2 });
    await owner.run('DELETE FROM a WHERE id <= 10');
    await sync(options);

    await provider.run('BEGIN ISOLATION LEVEL REPEATABLE READ');
    const snapshot = String(await provider.value('SELECT pg_export_snapshot()'));
    await owner.run('DELETE FROM a WHERE id <= 20');
    await sync({ ...options, ...more });
    restore(copy.url, dump(provider.url, '--snapshot', snapshot));
    const rowsAt = (asOf: number) => verify({ ...options, target: copy.url, asOf });
    expect([await rowsAt(1), await rowsAt(2)]).toMatchObject(
      [120, 110].map((source) => ({ ok: true, rows: { source } })),
    );
  },
);

it('a run that is resumed keeps the version that it replaces, and later deltas keep its own', async () => {
  const [owner, provider] = [await databaseOn(server, 'resumed_owner'), await databaseOn(server, 'resumed_provider')];
  const proxy = await startProxy(provider.url);
  const options = { source: owner.url, target: proxy.url, key: '05'.repeat(32), table: 'a' };
  await owner.run(`CREATE TABLE a AS SELECT n AS id, repeat(md5(n::text), 20) AS note FROM generate_series(1, 2000) n`);
  await encrypt({ ...options, split: 'all', keep: 5 });
  await owner.run('ALTER TABLE a ADD kind int; UPDATE a SET kind = id % 3');
  proxy.set({ after: /DELETE[^]*_f2_root:/, action: ({ cut }) => cut() });
  await expect(sync(options)).rejects.toMatchObject({ transient: true });
  await owner.run('DELETE FROM a WHERE id <= 10');
  expect(await sync(options)).toMatchObject({ reason: 'resumed' });
  await owner.run('DELETE FROM a WHERE id <= 20');
  expect(await sync(options)).toMatchObject({ mode: 'delta' });
  for (const [index, source] of [2000, 1990, 1980].entries())
    expect(await verify({ ...options, asOf: index + 1 })).toMatchObject({ ok: true, rows: { source } });
});
