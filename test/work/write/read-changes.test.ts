import { expect, it } from 'vitest';
import { encrypt, sync, verify } from '../../../src/index.js';
import { createRole, Db, waitFor } from '../../support/database.js';
import { startProxy } from '../../support/proxy.js';
import { createWorld, peopleSql } from '../../support/world.js';

const { owner, on } = await createWorld();
// The server counts none of this session's writes.
await owner.run('SET track_counts = off');

async function createSeemingLarge(table: string) {
  await owner.run(`${peopleSql(table)}; UPDATE pg_class SET reltuples = 1e6 WHERE relname = '${table}'`);
}

async function syncCountingScans(table: string) {
  const proxy = await startProxy(owner.url);
  const { mode } = await sync({ ...on(table), source: proxy.url, ledger: owner.url });
  expect(await verify(on(table))).toMatchObject({ ok: true });
  return {
    mode,
    scans: proxy
      .sent()
      .toString()
      .match(/TO STDOUT/g)!.length,
  };
}

it("a change that the server's counts miss is still found, at the cost of a second scan", async () => {
  await createSeemingLarge('uncounted');
  await encrypt({ ...on('uncounted'), split: 'all' });
  expect(await syncCountingScans('uncounted')).toEqual({ mode: 'unchanged', scans: 1 });
  await owner.run("UPDATE uncounted SET name = 'other' WHERE id = 1");
  expect(await syncCountingScans('uncounted')).toEqual({ mode: 'delta', scans: 2 });
});

it.each([
  ['changes a row', 'counted', "name = 'other'", 'delta'],
  ['changes nothing', 'idle', 'name = name', 'unchanged'],
])('after a counted write that %s, one scan is enough', async (_, table, assignment, mode) => {
  await createSeemingLarge(table);
  await encrypt({ ...on(table), split: 'all' });
  const writer = await Db.connect(owner.url);
  await writer.run(`UPDATE ${table} SET ${assignment} WHERE id = 1`);
  await writer.client.end();
  await waitFor(() => owner.count(`pg_stat_user_tables WHERE relname = '${table}' AND n_tup_upd > 0`));
  expect(await syncCountingScans(table)).toEqual({ mode, scans: 1 });
});

it('a role that may not read the counts does without them', async () => {
  await createSeemingLarge('hidden');
  const role = await createRole('reader');
  await owner.run(
    `GRANT SELECT ON hidden TO ${role}; REVOKE ALL ON FUNCTION pg_stat_get_tuples_updated(oid) FROM PUBLIC`,
  );
  const options = { ...on('hidden'), source: owner.as(role), ledger: false as const };
  await encrypt(options);
  expect(await sync(options)).toMatchObject({ mode: 'unchanged' });
});
