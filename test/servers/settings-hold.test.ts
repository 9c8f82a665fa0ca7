// P12: whatever happens to a table or to the store, a sync does not send what was left out. SEEDS=1-100 tries more histories.
import { readdirSync, readFileSync } from 'node:fs';
import path from 'node:path';
import { describe, expect, it } from 'vitest';
import { Random } from '../../dev/tables/random.js';
import { decrypt, encrypt, keygen, query, sync } from '../../src/index.js';
import { backUp } from '../support/backups.js';
import { Db } from '../support/database.js';
import { openedOf } from '../support/manifests.js';
import { refusal, worldOf } from '../support/world.js';
import { seeds, serve } from './support.js';

const server = await serve({ settings: { full_page_writes: 'off' } });
const admin = await Db.connect(server.url());
let databases = 0;
async function database() {
  await admin.run(`CREATE DATABASE db${++databases}`);
  return Db.connect(server.url(`db${databases}`));
}

const COLUMNS = '(id int, email text, passport text, agreed bool)';
const ROWS = `SELECT n, 'mail ' || n, 'SECRET ' || n, n % 2 = 0 FROM generate_series(1, 20) n`;
const OTHERS = 'CREATE TABLE other AS SELECT 1 AS one; CREATE SCHEMA attic';
const MEMBERS = `CREATE TABLE members ${COLUMNS}; INSERT INTO members ${ROWS}; ${OTHERS}`;
const unclear = (message: RegExp) => refusal('SETTINGS_UNCLEAR', message);

async function scene(settings: object = { exclude: ['passport'] }, script = MEMBERS) {
  const world = worldOf(await database(), await database());
  const { owner, provider, common, on, keyFile } = world;
  const all = { ...common, allSchemas: true };
  await owner.run(script);
  await encrypt(all);
  const rollBack = await backUp(provider);
  await encrypt({ ...on('members'), split: 'all', alpha: 0.1, ...settings });
  /** The stored table's columns, once its settings are seen to be as strict as they were. */
  const sent = async (table = 'members') => {
    const { manifest } = await openedOf(provider, table, keyFile);
    expect(manifest.settings).toMatchObject({ split: 'all', alpha: 0.1 });
    return manifest.columns.map(({ name }) => name).join();
  };
  const after = (change: string, more = {}) => owner.run(change).then(() => sync({ ...all, ...more }));
  return { ...world, all, rollBack, sent, after };
}

const swap = (a: string, b: string, rename: (from: string, to: string) => string) =>
  [rename(a, 'spare'), rename(b, a), rename('spare', b)].join(';');
const column = (from: string, to: string) => `ALTER TABLE members RENAME ${from} TO ${to}`;
const table = (from: string, to: string) => `ALTER TABLE ${from} RENAME TO ${to}`;
const RELOAD = 'CREATE TABLE fresh AS TABLE members; DROP TABLE members; ALTER TABLE fresh RENAME TO members';

describe('an excluded column stays out', () => {
  it('as its table is renamed, moved, swapped with another and reloaded', async () => {
    const { after, sent } = await scene();
    await after(`${table('members', 'people')}; ALTER TABLE people RENAME passport TO document`);
    expect(await sent('people')).toBe('id,email,agreed');
    await after('ALTER TABLE people SET SCHEMA attic; ALTER SCHEMA attic RENAME TO loft', { dropMissing: true });
    expect(await sent('loft.people')).toBe('id,email,agreed');
    await after(`ALTER TABLE loft.people SET SCHEMA public; ${table('people', 'members')}`);
    await after(RELOAD);
    expect(await sent()).toBe('id,email,agreed');
    await after(swap('members', 'other', table));
    expect([await sent('other'), await sent()]).toEqual(['id,email,agreed', 'one']);
  });

  it('as it is swapped with another, dropped and added again, beside a renamed index', async () => {
    const { after, sent, common } = await scene({ exclude: ['PASSPORT'], index: ['id'] });
    await after(`${swap('passport', 'email', column)}; ${column('id', 'key')}`);
    const { rows, read } = await query({ ...common, sql: 'SELECT passport FROM members WHERE key = 3' });
    expect([rows, read]).toMatchObject([[['mail 3']], [{ by: 'index' }]]);
    expect(await sent()).toBe('key,passport,agreed');
    await after('ALTER TABLE members DROP email');
    await after('ALTER TABLE members ADD email text, ADD note text');
    expect(await sent()).toBe('key,passport,agreed,note');
  });

  it('under a configuration that still gives its old name, after a reload too', async () => {
    const { owner, on, sent } = await scene();
    for (const change of [column('passport', 'document'), RELOAD, column('document', 'papers')]) {
      await owner.run(change);
      await sync({ ...on('members'), exclude: ['passport'] });
      expect(await sent()).toBe('id,email,agreed');
    }
  });

  it('when its table is removed from the store, and then comes back', async () => {
    const { after, sent } = await scene();
    await after('DROP TABLE members', { dropMissing: true });
    await after(`CREATE TABLE members ${COLUMNS}`);
    expect(await sent()).toBe('id,email,agreed');
  });

  it('of a partition that is detached', async () => {
    const partitioned = `CREATE TABLE members ${COLUMNS} PARTITION BY LIST (agreed); ${OTHERS};
      CREATE TABLE yes PARTITION OF members FOR VALUES IN (true); CREATE TABLE no PARTITION OF members DEFAULT;
      INSERT INTO members ${ROWS}`;
    const { after, sent } = await scene(undefined, partitioned);
    await after('ALTER TABLE members DETACH PARTITION yes');
    expect(await sent('yes')).toBe('id,email,agreed');
    await after('ALTER TABLE members ATTACH PARTITION yes FOR VALUES IN (true)');
    expect(await sent()).toBe('id,email,agreed');
  });

  it('when the provider is rolled back, loses the table or loses everything', async () => {
    const { provider, all, on, rollBack, sent } = await scene();
    const losses = [
      rollBack,
      () =>
        provider.run(
          `DROP TABLE f2_encrypted.members; DELETE FROM f2_encrypted._f2_manifest WHERE table_name = 'members'`,
        ),
      () => provider.run('DROP SCHEMA f2_encrypted CASCADE'),
    ];
    for (const lose of losses) {
      for (const options of [all, { ...on('members'), replace: true }]) {
        await lose();
        await sync(options);
        expect(await sent()).toBe('id,email,agreed');
      }
    }
  });
});

describe('a sync is refused', () => {
  it('when the table is attached to one that sends more, until that is encrypted', async () => {
    const script = `${MEMBERS}; CREATE TABLE everyone ${COLUMNS} PARTITION BY LIST (id)`;
    const { after, all, on } = await scene(undefined, script);
    const attached = unclear(/everyone may now hold what was left out of public.members/);
    await expect(after('ALTER TABLE everyone ATTACH PARTITION members DEFAULT')).rejects.toMatchObject(attached);
    await expect(sync(on('everyone'))).rejects.toMatchObject(attached);
    await encrypt({ ...on('everyone'), split: 'all' });
    expect(await sync(all)).toMatchObject({ missing: [{ table: 'public.members' }] });
  });

  it('when a copy takes its place, or the source moves and names change', async () => {
    const { after, all, sent } = await scene();
    await expect(after('CREATE TABLE people AS TABLE members; DROP TABLE members')).rejects.toMatchObject(
      unclear(/public.members, which is gone/),
    );
    const moved = await database();
    const replacing = { ...all, source: moved.url, replace: true };
    await moved.run(`${MEMBERS}; ${table('members', 'people')}`);
    await expect(sync(replacing)).rejects.toMatchObject(unclear(/which is gone/));
    await moved.run(`${table('people', 'members')}; ${column('passport', 'document')}`);
    await expect(sync(replacing)).rejects.toMatchObject(unclear(/"passport" is gone, and may now be "document"/));
    await moved.run(`${column('document', 'passport')}; DROP TABLE other`);
    expect(await sync(replacing)).toMatchObject({ missing: [{ table: 'public.other' }] });
    expect(await sent()).toBe('id,email,agreed');
  });

  it('when --columns or --where would name another column than they did', async () => {
    const { owner, on, after, sent } = await scene({ columns: ['id', 'email'], where: 'id > 5' });
    await owner.run(swap('passport', 'email', column));
    await expect(sync({ ...on('members'), columns: ['id', 'email'] })).rejects.toMatchObject(unclear(/--columns/));
    await sync(on('members'));
    expect(await sent()).toBe('id,passport');
    await expect(after(swap('id', 'agreed', column))).rejects.toMatchObject(unclear(/--where names "id"/));
    await owner.run(`ALTER TABLE members DROP id; ALTER TABLE members ADD id int DEFAULT 9`);
    await expect(sync({ ...on('members'), where: 'id > 5' })).rejects.toMatchObject(unclear(/--where names "id"/));
  });

  it('under a new key, with the ledger or without', async () => {
    const { on, folder, provider } = await scene({ exclude: ['passport'], where: 'agreed' });
    const { keyFile } = keygen({ keyFile: path.join(folder, 'new.key') });
    const replacing = { ...on('members'), keyFile, replace: true };
    await expect(sync(replacing)).rejects.toMatchObject(unclear(/did not send "passport", and had a --where/));
    await expect(sync({ ...replacing, ledger: false })).rejects.toMatchObject(unclear(/did not send "passport"/));
    await sync({ ...replacing, exclude: ['passport'], where: 'agreed' });
    expect((await openedOf(provider, 'members', keyFile)).manifest.settings).toMatchObject({
      split: 'all',
      alpha: 0.1,
    });
  });

  it('after a rollback that only the runs of a ledger show, as before the first root', async () => {
    const { owner, all, rollBack } = await scene();
    await owner.run('DELETE FROM f2._roots');
    await rollBack();
    await expect(sync(all)).rejects.toMatchObject(unclear(/did not send "passport"/));
  });
});

it.each(seeds('1-2'))('seed %i: no secret is stored after random renames, reloads and rollbacks', async (seed) => {
  const random = new Random(seed);
  const selection = random.pick([{ exclude: ['passport'] }, { columns: ['id', 'email', 'agreed'] }]);
  const { owner, provider, all, folder, rollBack } = await scene(selection);
  const backups = [rollBack];
  const log: string[] = [];
  for (let step = 0; step < 8; step++) {
    const tables = await owner.column(
      `SELECT schemaname || '.' || tablename FROM pg_tables WHERE schemaname IN ('public', 'attic') ORDER BY 1`,
    );
    const [one, name] = [random.pick(tables), random.pick(['members', 'people', 'other'])];
    const [a, b] = [0, 1].map(() => random.pick(['email', 'passport', 'agreed', 'note']));
    const [schema, bare] = one.split('.');
    const change = random.pick([
      table(one, name),
      swap(bare, name, (from, to) => table(`${schema}.${from}`, to)),
      `ALTER TABLE ${one} SET SCHEMA ${schema === 'public' ? 'attic' : 'public'}`,
      `ALTER TABLE ${one} RENAME ${a} TO ${b}`,
      swap(a, b, (from, to) => `ALTER TABLE ${one} RENAME ${from} TO ${to}`),
      `ALTER TABLE ${one} DROP ${a}`,
      `ALTER TABLE ${one} ADD ${a} text`,
      `CREATE TABLE ${schema}.fresh AS TABLE ${one}; DROP TABLE ${one}; ${table(`${schema}.fresh`, bare)}`,
    ]);
    const isDone = await owner.run(change).then(
      () => log.push(change),
      (error) => void expect(error.code).toMatch(/^42/),
    );
    if (!isDone) {
      step--;
      continue;
    }
    if (random.between(1, 4) === 1)
      await random
        .pick(backups)()
        .then(() => log.push('-- rolled back'));
    const dropMissing = random.pick([false, true]);
    log.push(`-- sync, dropMissing ${dropMissing}`);
    // After a single change that was followed, there is never cause to refuse.
    await expect(sync({ ...all, dropMissing }), log.join('\n')).resolves.toBeDefined();
    backups.push(await backUp(provider));

    const output = path.join(folder, `step-${step}`);
    await decrypt({ ...all, output });
    const stored = readdirSync(output).map((file) => readFileSync(path.join(output, file), 'utf8'));
    expect(stored, log.join('\n')).toEqual(tables.map(() => expect.not.stringContaining('SECRET')));
  }
});
