// SEEDS=1-1000 tries more of them.
import { spawnSync } from 'node:child_process';
import { isDeepStrictEqual } from 'node:util';
import { expect, it, onTestFinished } from 'vitest';
import type { F2Error } from '../../src/core/errors.js';
import { decrypt } from '../../src/api/commands/decrypt.js';
import { encrypt } from '../../src/api/commands/encrypt.js';
import { Db } from '../support/database.js';
import { randomSchema, ROLES } from '../support/random-schema.js';
import { debianBin, dump, seeds, serve } from './support.js';

const bin = debianBin();
const server = await serve({ bin, settings: { full_page_writes: 'off' } });
const admin = await Db.connect(server.url());
await admin.run(ROLES.map((role) => `CREATE ROLE ${role}`).join(';'));
const key = '03'.repeat(32);
const pgDump = `${bin}/pg_dump`;

/** The dump with its rows and entries sorted, since neither order is promised, and the database's settings. */
function contentsOf(url: string) {
  const entries = dump(url, '--create')
    .replaceAll(new URL(url).pathname.slice(1), 'db')
    .split(/^--\n(?=-- (?:Data for )?Name: )/m);
  const tidy = (entry: string) =>
    entry
      .split('\n')
      .filter((line) => line !== '' && !/^(SET default_table|--$|-- PostgreSQL database dump)/.test(line));
  return entries.map((entry) => (entry.startsWith('-- Data for') ? tidy(entry).sort() : tidy(entry)).join('\n')).sort();
}

const psql = (url: string, input: string) => spawnSync(`${bin}/psql`, ['-XqAt', url], { input, encoding: 'utf8' });
const viewRows = (url: string) =>
  psql(
    url,
    `SELECT format('SELECT %L, v FROM %1$s v ORDER BY v::text', oid::regclass) FROM pg_class WHERE relkind = 'm' AND relispopulated ORDER BY relname \\gexec`,
  ).stdout;

it.each(seeds('1-12'))('seed %i comes back as it does through pg_dump and psql', async (seed) => {
  const names = ['owner', 'provider', 'ours', 'oracle'].map((name) => `${name}_${seed}`);
  const [owner, provider, ours, oracle] = names.map((name) => server.url(name));
  const create = (url: string) => admin.run(`CREATE DATABASE ${new URL(url).pathname.slice(1)} STRATEGY file_copy`);
  onTestFinished(async () => {
    for (const name of names) await admin.run(`DROP DATABASE IF EXISTS ${name} WITH (FORCE)`);
  });
  for (const url of [owner, provider, ours]) await create(url);
  psql(owner, `${randomSchema(seed).join(';\n')};`);
  // A view that a fresh connection cannot fill again could not be restored by any means.
  const refresh = `SELECT format('REFRESH MATERIALIZED VIEW %s%s', oid::regclass, no_data) FROM unnest('{" WITH NO DATA", ""}'::text[]) WITH ORDINALITY AS no_data,
    pg_class WHERE relkind = 'm' AND relispopulated ORDER BY ordinality, oid \\gexec`;
  psql(owner, refresh);
  const before = contentsOf(owner);
  const common = { allSchemas: true, key, ledger: false as const };

  await encrypt({ ...common, source: owner, target: provider, pgDump });
  const { leftOut } = await decrypt({ ...common, source: ours, target: provider, restore: true });
  const restored = contentsOf(ours);
  if (!isDeepStrictEqual(restored, before)) {
    await create(oracle);
    const script = dump(owner, '--create').replaceAll(names[0], names[3]);
    psql(server.url(), script);
    const expected = contentsOf(oracle);
    const ofNeither = restored.filter((entry) => !before.includes(entry) && !expected.includes(entry));
    const lost = before.filter((entry) => expected.includes(entry) && !restored.includes(entry));
    expect({ ofNeither, lost, leftOut }).toEqual({ ofNeither: [], lost: [], leftOut: [] });
  }
  expect([leftOut, viewRows(ours)]).toEqual([[], viewRows(owner)]);

  if (seed % 4 > 0) return;
  const inPlace = { ...common, source: owner, inPlace: true };
  const isEncrypted = await encrypt({ ...inPlace, cascade: true }).catch(
    (error: F2Error) => void expect(error.exitCode, error.message).toBe(2),
  );
  if (isEncrypted) await decrypt(inPlace);
  expect([contentsOf(owner), viewRows(owner)]).toEqual([before, viewRows(ours)]);
});
