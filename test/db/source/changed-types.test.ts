import { expect, it } from 'vitest';
import { runJob } from '../../../src/db/job/job.js';
import { requireTable } from '../../../src/db/postgres/catalog.js';
import { beginReading } from '../../../src/db/source/open-source.js';
import { checkNotReloaded } from '../../../src/db/source/reloads.js';
import { encrypt } from '../../../src/index.js';
import { startProxy } from '../../support/proxy.js';
import { createWorld } from '../../support/world.js';

const { owner, provider, on } = await createWorld();

const TYPES = `DROP SCHEMA IF EXISTS s CASCADE; CREATE SCHEMA s; SET search_path = s;
  CREATE TYPE mood AS ENUM ('calm', 'cross'); CREATE TYPE unused AS ENUM ('a'); CREATE DOMAIN moods AS mood[];
  CREATE TYPE pair AS (a int, b moods); CREATE TYPE span AS RANGE (subtype = mood); CREATE TABLE other (n int);
  CREATE FUNCTION f() RETURNS int LANGUAGE sql AS 'SELECT 1'`;
const RENAME = `ALTER TYPE mood RENAME VALUE 'cross' TO 'vexed'`;

/** Whether a run on a table with one column of `type` fails if `change` comes while it reads. */
async function isNoticed(type: string, change: string) {
  await owner.run(`${TYPES}; CREATE TABLE t (x ${type})`);
  return runJob({ source: owner.url }, async (job) => {
    const session = await job.connect('source');
    await beginReading(session, await requireTable(session, { schema: 's', name: 't' }), job);
    await owner.run(change);
    return checkNotReloaded(session).then(
      () => false,
      (error) => (expect(error).toMatchObject({ code: 'TABLE_CHANGED', transient: true }), true),
    );
  });
}

it.each([
  ['mood', RENAME, true],
  ['pair[]', RENAME, true],
  ['span', RENAME, true],
  ['mood', `BEGIN; SAVEPOINT a; ${RENAME}; COMMIT; ALTER TYPE mood RENAME VALUE 'vexed' TO 'cross'`, true],
  ['pair', 'ALTER TYPE pair ADD ATTRIBUTE c int', true],
  ['pair', 'ALTER TYPE pair DROP ATTRIBUTE a', true],
  ['other', 'ALTER TABLE other ADD COLUMN m int', true],
  ['regclass[]', 'ALTER TABLE other RENAME TO another', true],
  ['regprocedure', 'ALTER FUNCTION f RENAME TO g', true],
  ['regtype', 'ALTER TYPE unused RENAME TO idle', true],
  ['mood', `BEGIN; ${RENAME}; ROLLBACK`, false],
  ['mood', `ALTER TYPE mood ADD VALUE 'glad'`, false],
  ['mood', `ALTER TYPE unused RENAME VALUE 'a' TO 'b'`, false],
  ['regclass', 'TRUNCATE other; DROP TYPE pair', false],
  ['regtype, y regproc, z regnamespace, u regconfig, v regdictionary, w regcollation', 'SELECT 1', false],
])('with a column of %s, %s fails the run: %s', async (type, change, expected) => {
  expect(await isNoticed(type, change)).toBe(expected);
});

it('a run that meets a renamed label stores nothing', async () => {
  await owner.run(`${TYPES}; CREATE TABLE t AS SELECT 'cross'::mood`);
  const proxy = await startProxy(owner.url);
  proxy.set({ after: /COPY \(SELECT "mood"/, action: () => owner.run(RENAME) });
  await expect(encrypt({ ...on('s.t'), source: proxy.url })).rejects.toMatchObject({
    code: 'TABLE_CHANGED',
    message: expect.stringContaining('s.mood was altered'),
  });
  expect(await provider.has('f2_encrypted.t')).toBe(false);
});

it('a table that is dropped as the run begins costs the other tables nothing', async () => {
  await owner.run('CREATE SCHEMA busy; CREATE TABLE busy.kept AS SELECT 1 AS n; CREATE TABLE busy.fleeting (n int)');
  const proxy = await startProxy(owner.url);
  proxy.set({ after: /LOCK TABLE/, action: () => owner.run('DROP TABLE busy.fleeting') });
  const { keyFile, target } = on('');
  const { tables } = await encrypt({ source: proxy.url, target, keyFile, schema: 'busy' });
  expect([proxy.hasSprung(), tables.map(({ table }) => table)]).toEqual([true, ['busy.kept']]);
});
