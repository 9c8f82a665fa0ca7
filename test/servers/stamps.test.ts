import { execFileSync } from 'node:child_process';
import { expect, it } from 'vitest';
import { unprivileged } from '../../dev/postgres-server.js';
import { Random } from '../../dev/tables/random.js';
import { encrypt, query } from '../../src/index.js';
import { countedSync, expectCurrent } from '../support/counted-sync.js';
import { Db, waitFor } from '../support/database.js';
import { peopleSql } from '../support/world.js';
import { databaseOn, debianBin, seeds, serve, worldOn } from './support.js';

const bin = debianBin();
const primary = await serve({ bin, settings: { autovacuum: 'off' } });
const { owner, on, common } = await worldOn(primary);
const ledger = (await databaseOn(primary, 'ledger')).url;
const LAZY = { split: 'all', reviseFds: '1d' } as const;

it.each(seeds('1-2'))(
  'random writes, open transactions, vacuums and rewrites are all synced (seed %i)',
  async (seed) => {
    const random = new Random(seed);
    const below = (bound: number) => random.between(0, bound - 1);
    const table = `random_${seed}`;
    const parts = [0, 1].map((part) => `CREATE TABLE ${table}_${part} PARTITION OF ${table} FOR VALUES IN (${part});`);
    await owner.run(`CREATE TABLE ${table} (id int, part int, kind int, note text)
    ${seed % 2 ? ';' : `PARTITION BY LIST (part); ${parts.join('')}`}
    INSERT INTO ${table} SELECT n / 2, n / 2 % 2, n / 2 % 7 FROM generate_series(1, 3000) n`);
    const options = { ...on(table), ledger };
    await encrypt({ ...options, ...LAZY, index: ['kind'] });

    // The slow session keeps to odd ids and the other to even ones, so neither waits.
    function write(parity: number) {
      const some = `id % 2 = ${parity} AND id % ${100 + below(900)} = ${below(100)}`;
      const writes = [
        `UPDATE ${table} SET kind = ${below(7)} WHERE ${some}`,
        `UPDATE ${table} SET kind = kind WHERE ${some}`,
        `UPDATE ${table} SET part = 1 - part WHERE ${some}`,
        `UPDATE ${table} SET note = ${below(2) ? 'NULL' : `'a note'`} WHERE ${some}`,
        `DELETE FROM ${table} WHERE ${some}`,
        `DELETE FROM ${table} WHERE (tableoid, ctid) = (SELECT tableoid, ctid FROM ${table} WHERE ${some} LIMIT 1)`,
        `INSERT INTO ${table} SELECT * FROM ${table} WHERE ${some}`,
        `SELECT FROM ${table} WHERE ${some} FOR UPDATE`,
      ];
      return random.pick(writes);
    }
    const nested = (parity: number) =>
      `SAVEPOINT s; ${write(parity)}; ${below(3) ? 'RELEASE' : 'ROLLBACK TO'} s; ${write(parity)}`;
    const rewrites = [
      `VACUUM FULL ${table}${seed % 2 ? '' : '_1'}`,
      `ALTER TABLE ${table} ALTER kind TYPE int USING (kind + id / 1400) % 7`,
      `CREATE TEMP TABLE held ON COMMIT DROP AS TABLE ${table}; TRUNCATE ${table}; INSERT INTO ${table} SELECT * FROM held OFFSET 1`,
    ];
    const slow = await Db.connect(owner.url);
    let [isOpen, partlyRead] = [false, 0];
    for (let step = 0; step < 12; step++) {
      if (isOpen && below(2)) await slow.run(below(4) ? 'COMMIT' : 'ROLLBACK').then(() => (isOpen = false));
      else if (!isOpen && below(4) === 0) await owner.run(random.pick(rewrites));
      else await slow.run(`${isOpen ? '' : 'BEGIN;'} ${nested(1)}`).then(() => (isOpen = true));
      if (below(3) === 0) await owner.run(`VACUUM ${below(2) ? 'FREEZE' : ''} ${table}`);
      for (let count = below(3); count > 0; count--) await owner.run(`BEGIN; ${nested(0)}; COMMIT`);

      const { read, rows } = await countedSync({ ...options, reviseFds: below(8) ? '1d' : 'always' });
      if (read > 0 && read < rows.source) partlyRead++;
      await expectCurrent(options, `step ${step}`);
    }
    await slow.run('ROLLBACK');
    const sql = `SELECT id, note FROM ${table} WHERE kind = 3 ORDER BY 1, 2`;
    const answer = await query({ ...common, ledger, sql });
    expect([answer.read[0].by, answer.rows]).toEqual([
      'index',
      (await owner.rows(sql)).map(({ id, note }) => [String(id), note]),
    ]);
    expect(partlyRead).toBeGreaterThan(1);
  },
);

it('a promoted standby that has other rows in the same places, under the same transaction ids, is noticed', async () => {
  const first = await serve({ bin, settings: { autovacuum: 'off' } });
  const before = await databaseOn(first, 'shop');
  await before.run(peopleSql('forked', 2000));
  const options = { ...on('forked'), ledger, source: before.url };
  await encrypt({ ...options, ...LAZY });
  const standby = await serve({
    bin,
    settings: { autovacuum: 'off' },
    create: (data) =>
      execFileSync(`${bin}/pg_basebackup`, ['-d', first.url(), '-D', data, '-R', '-c', 'fast', '--no-sync'], {
        ...unprivileged,
        cwd: '/',
      }),
  });
  const after = await Db.connect(standby.url('shop'));
  const fromStandby = { ...options, source: after.url };
  expect(await countedSync(fromStandby)).toMatchObject({ mode: 'unchanged', read: 2000 });
  expect(await countedSync(fromStandby)).toMatchObject({ mode: 'unchanged', read: 0 });

  await after.run('SELECT pg_promote()');
  const change = (db: Db, name: string) =>
    db.rows(`UPDATE forked SET name = '${name}' WHERE id = 1 RETURNING ctid, xmin`);
  expect(await change(before, 'lost')).toEqual(await change(after, 'kept'));
  expect(await countedSync(options)).toMatchObject({ mode: 'delta' });
  expect(await countedSync(fromStandby)).toMatchObject({ mode: 'delta', inserted: 1, read: 2000 });
  await expectCurrent(fromStandby);
});

it('so is a crash that loses a commit, though the server keeps its start time', async () => {
  const server = await serve({ bin, settings: { autovacuum: 'off', bgwriter_lru_maxpages: '0' } });
  const before = await databaseOn(server, 'shop');
  await before.run(`${peopleSql('crashed', 2000)}; CHECKPOINT`);
  const options = { ...on('crashed'), ledger, source: before.url };
  const change = (db: Db, name: string) =>
    db.rows(`UPDATE crashed SET name = '${name}' WHERE id = 1 RETURNING ctid, xmin`);
  const writer = Number(await before.value(`SELECT pid FROM pg_stat_activity WHERE backend_type = 'walwriter'`));
  process.kill(writer, 'SIGSTOP');
  await before.run('SET synchronous_commit = off');
  const lost = await change(before, 'lost');
  await encrypt({ ...options, ...LAZY }).finally(() => process.kill(writer, 'SIGKILL'));

  await waitFor(() => before.run('SELECT').then(() => false, Boolean));
  const after = (await waitFor(() => Db.connect(before.url).catch(() => undefined)))!;
  expect(await change(after, 'kept')).toEqual(lost);
  expect(await countedSync(options)).toMatchObject({ mode: 'delta', inserted: 1, read: 2000 });
});
