import { readFileSync } from 'node:fs';
import { describe, expect, it } from 'vitest';
import { loadTable } from '../../dev/tables/load.js';
import { orders } from '../../dev/tables/orders.js';
import { encrypt, link, sync } from '../../src/index.js';
import { Db } from '../support/database.js';
import { serve, worldOn } from './support.js';

const hba = 'host all postgres 127.0.0.1/32 trust\nhost all all 127.0.0.1/32 scram-sha-256';
const providerServer = await serve({ files: { 'pg_hba.conf': hba } });
const ownerServer = await serve({ settings: { log_statement: 'ddl' } });
const { owner, provider, on, common } = await worldOn(ownerServer, providerServer);
await provider.run(`CREATE ROLE tenant LOGIN PASSWORD 'tenant'; GRANT CREATE ON DATABASE provider TO tenant;
  CREATE ROLE provider_reader LOGIN PASSWORD 'their password'; GRANT pg_read_all_data TO provider_reader`);
await owner.run('CREATE ROLE auditor LOGIN');
await loadTable(owner.url, 'orders', orders, 20_000);
const options = { ...on('orders'), target: provider.as('tenant') };
await encrypt(options);
const { runId, added } = await encrypt(options);
await link({ ...common, target: options.target });

const page = readFileSync(new URL('../../docs/auditing.md', import.meta.url), 'utf8');
/** The page's SQL, by the heading that it stands under. */
const blocks = new Map(
  page
    .split(/^## /m)
    .map((section) => [section.split('\n')[0], [...section.matchAll(/```sql\n(.*?)```/gs)].map(([, text]) => text)]),
);
const ran = new Set<string>();
async function runSection(db: Db, heading: string) {
  const results = [];
  for (const text of blocks.get(heading)!) results.push(await db.rows(text));
  ran.add(heading);
  return results;
}
const faults = async () =>
  owner.rows(`SELECT item, found::int, examples::int[] FROM f2.reconcile('orders') WHERE NOT ok`);

it("an auditor with the page's grants can run every query on it", async () => {
  await runSection(owner, 'Giving an auditor access');
  const auditor = await Db.connect(ownerServer.url('owner', 'auditor'));
  const [runs, overhead] = await runSection(auditor, 'Which runs were there?');
  expect([runs.length, overhead[0].added_rows]).toEqual([
    2,
    String(added.group + added.scale + added.conflict + added.falsePositive + added.filler),
  ]);
  const [versions] = await runSection(auditor, 'Which versions are kept?');
  expect(versions).toMatchObject([{ version: '2', is_latest: true, tables_written: 1 }]);
  const [reasons, joined] = await runSection(auditor, 'Which rows are artificial, and why?');
  expect(reasons.filter(({ reason }) => reason === 'group').reduce((sum, { rows }) => sum + Number(rows), 0)).toBe(
    added.group,
  );
  expect(joined[0]).toMatchObject({ run_id: runId, o_orderstatus: expect.any(Buffer) });
  const [report] = await runSection(auditor, "Is the provider's table still what was sent?");
  expect(report.map(({ ok }) => ok)).toEqual(Array(10).fill(true));
  const [fds, profile] = await runSection(auditor, 'Checking FDs and frequencies without a key');
  expect([fds, profile[0].frequency]).toEqual([[{ key_holds: true, status_holds: false }], '1']);

  expect([...blocks].flatMap(([heading, texts]) => (texts.length > 0 && !ran.has(heading) ? [heading] : []))).toEqual(
    [],
  );
  await expect(auditor.rows('TABLE orders')).rejects.toThrow(/permission denied/);
  await expect(auditor.rows('DELETE FROM f2.links')).rejects.toThrow(/permission denied/);
});

it("link's password is not in the owner's server log, and a link that cannot connect is undone", async () => {
  await expect(link({ ...common, target: options.target, serverOptions: { port: '1' } })).rejects.toMatchObject({
    code: 'LINK_FAILED',
  });
  expect(await faults()).toEqual([]);
  const log = readFileSync(`${ownerServer.directory}/log`, 'utf8');
  expect(log).toContain('CREATE USER MAPPING');
  expect(log).not.toContain('tenant');
});

describe('reconcile', () => {
  it('names missing, unexpected and altered rows', async () => {
    await provider.run(`DELETE FROM f2_encrypted.orders WHERE _f2_row = 7; UPDATE f2_encrypted.orders SET o_clerk = o_custkey WHERE _f2_row = 15000;
      INSERT INTO f2_encrypted.orders SELECT * FROM f2_encrypted.orders WHERE _f2_row = 9; INSERT INTO f2_encrypted.orders (_f2_row, _f2_seal) VALUES (99999, '')`);
    expect((await faults()).slice(1)).toEqual([
      { item: 'missing', found: 1, examples: [7] },
      { item: 'unexpected', found: 2, examples: [9, 99999] },
      { item: 'altered_blocks', found: 2, examples: [1, expect.any(Number)] },
    ]);
  });

  it('keeps working after an encrypt with other columns, after syncs, and for a new table', async () => {
    await encrypt({ ...options, exclude: ['o_comment'], split: 'all' });
    expect(await faults()).toEqual([]);
    for (const remainder of [1, 2]) {
      await owner.run(`UPDATE orders SET o_custkey = 1 WHERE o_orderkey % 50 = ${remainder}`);
      expect(await sync(options)).toMatchObject({ mode: 'delta', warnings: [] });
      expect(await faults()).toEqual([]);
    }
    await encrypt({ ...options, as: 'second', where: 'o_orderkey < 99' });
    expect(await owner.value(`SELECT bool_and(ok) FROM f2.reconcile('second')`)).toBe(true);
    expect(await owner.count('(SELECT DISTINCT run_id FROM f2.stored_blocks) AS runs')).toBe(2);
  });
});
