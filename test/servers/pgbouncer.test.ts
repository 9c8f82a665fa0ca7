import { spawn } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import path from 'node:path';
import { expect, it } from 'vitest';
import { freePort, unprivileged } from '../../dev/postgres-server.js';
import { runJob } from '../../src/db/job/job.js';
import { findRoute } from '../../src/db/job/pooling.js';
import { decrypt, encrypt, run, sync } from '../../src/index.js';
import { cli } from '../support/cli.js';
import { atEnd, Db, waitFor } from '../support/database.js';
import { peopleSql } from '../support/world.js';
import { debianBin, serve, worldOn } from './support.js';

const server = await serve({ bin: debianBin() });
const { owner, keyFile } = await worldOn(server);
const port = await freePort();
const [config, users] = ['pgbouncer.ini', 'users.txt'].map((name) => path.join(server.directory, name));
writeFileSync(users, '"postgres" ""\n');
writeFileSync(
  config,
  `[databases]\nby_session = host=127.0.0.1 port=${server.port} dbname=owner pool_mode=session\n` +
    `cramped = host=127.0.0.1 port=${server.port} dbname=owner pool_mode=session pool_size=2\n* = host=127.0.0.1 port=${server.port}\n[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = ${port}\nunix_socket_dir =\n` +
    `auth_type = trust\nauth_file = ${users}\npool_mode = transaction\ndefault_pool_size = 5\nserver_round_robin = 1\nadmin_users = postgres\n`,
);
const bouncer = spawn('pgbouncer', [config], {
  ...unprivileged,
  stdio: 'ignore',
  env: { PATH: `${process.env.PATH}:/usr/sbin` },
});
atEnd(() => bouncer.kill('SIGKILL'));
const [source, target] = ['owner', 'provider'].map((database) => `postgres://postgres@127.0.0.1:${port}/${database}`);
const pooled = await waitFor(() => Db.connect(source).catch(() => undefined));

it('every job works through PgBouncer in transaction mode, and leaves its connections as they were', async () => {
  await owner.run(peopleSql('people', 5000));
  const options = { source, target, keyFile, table: 'people', sampleRows: 50 };
  await encrypt({ ...options, split: 'all' });
  await owner.run('DELETE FROM people WHERE id < 10');
  expect(await sync(options)).toMatchObject({ mode: 'delta', warnings: [] });
  expect(await run({ config: { tables: [{ ...options, split: 2 }] } })).toMatchObject({ tables: [{ mode: 'full' }] });
  expect(
    await cli([
      'verify',
      'people',
      '--source',
      source,
      '--target',
      target,
      '--key-file',
      keyFile,
      '--jobs',
      '2',
      '--sample-rows',
      '50',
    ]),
  ).toMatchObject({ status: 0 });
  await decrypt({ ...options, into: 'back' });
  for (const job of [encrypt, decrypt]) await job({ source, keyFile, table: 'back', inPlace: true });
  expect(await owner.cells('TABLE back')).toEqual(await owner.cells('TABLE people'));

  for (let turn = 0; turn < 5; turn++)
    expect(
      await pooled!.count(
        `pg_settings WHERE source = 'session' AND name <> 'application_name' AND setting <> reset_val`,
      ),
    ).toBe(0);
  expect(await owner.count(`pg_locks WHERE locktype = 'advisory'`)).toBe(0);
});

const through = (database: string) => `postgres://postgres@127.0.0.1:${port}/${database}`;

it('only transaction mode counts as sharing, whichever server connection comes next', async () => {
  const routeTo = (url: string) =>
    runJob({ source: url }, async (job) => {
      const session = await job.connect('source');
      await job.begin(session, 'snapshot');
      return findRoute(job, session);
    });
  const routes = [];
  for (const url of [owner.url, through('by_session'), through('cramped'), source]) routes.push(await routeTo(url));
  const administration = await Db.connect(through('pgbouncer'));
  await administration.run('SET server_round_robin = 0');
  expect([...routes, await routeTo(source)]).toEqual(['direct', 'proxied', 'proxied', 'shared', 'shared']);
});

it('pg_dump runs in session mode, and not in transaction mode', async () => {
  await owner.run(
    'CREATE SCHEMA rare; CREATE TABLE rare.t (n int); CREATE TEXT SEARCH CONFIGURATION rare.plain (COPY = simple)',
  );
  const options = { target, keyFile, schema: 'rare', ledger: false as const };
  expect((await encrypt({ ...options, source, targetSchema: 'f2_a' })).warnings.join()).toContain('behind a pooler');
  expect((await encrypt({ ...options, source: through('by_session'), targetSchema: 'f2_b' })).warnings).toEqual([]);
});
