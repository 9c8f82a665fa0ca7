import { once } from 'node:events';
import path from 'node:path';
import { expect, it } from 'vitest';
import { encrypt, keygen, type LogEntry, run, schedule, status } from '../../../src/index.js';
import { cli, startCli } from '../../support/cli.js';
import { createDatabase, waitFor } from '../../support/database.js';
import { startProxy } from '../../support/proxy.js';
import { createWorld, peopleSql } from '../../support/world.js';

const { owner, provider, on, folder, keyFile } = await createWorld();
await owner.run(['watched', 'killed', 'good', 'twice', 'recorded'].map((table) => peopleSql(table, 20)).join(';'));
const { keyFile: wrongKey } = keygen({ keyFile: path.join(folder, 'wrong.key') });
const never = '0 0 29 2 *';

async function withAgent(
  config: Parameters<typeof schedule>[0]['config'],
  work: (get: (route: string) => Promise<Response>, log: LogEntry[]) => Promise<void>,
) {
  const [controller, log] = [new AbortController(), [] as LogEntry[]];
  const ended = schedule({ config, metricsPort: 0, signal: controller.signal, onLog: (entry) => log.push(entry) });
  try {
    const { metricsPort } = (await Promise.race([ended, waitFor(() => log.at(0))]))!;
    await work((route) => fetch(`http://127.0.0.1:${Number(metricsPort)}${route}`), log);
  } finally {
    controller.abort();
    await ended;
  }
}

it('status is ok only while the last run succeeded and is recent, and a restart keeps /health red', async () => {
  const config = { tables: [{ ...on('watched'), schedule: never }] };
  const reasons = async (maxAge: string) => {
    const { ok, problems } = await status({ config, maxAge });
    expect(ok).toBe(problems.length === 0);
    return problems.map(({ reason }) => reason);
  };
  expect(await reasons('1h')).toEqual(['never']);
  expect(await status({ source: owner.url })).toMatchObject({ ok: false });
  await run({ config });
  await owner.run(`UPDATE f2._runs SET started_at = started_at - interval '2 h'`);
  expect([await reasons('3h'), await reasons('1h')]).toEqual([[], ['too-old']]);
  await withAgent(config, async (get) => {
    expect((await get('/health')).status).toBe(200);
    const [, seconds] = /last_success_timestamp_seconds\{.*\} (.*)/.exec(await (await get('/metrics')).text())!;
    expect((Date.now() / 1000 - Number(seconds)) / 3600).toBeCloseTo(2, 1);
  });

  await run({ config: { tables: [{ ...on('watched'), keyFile: wrongKey }] } });
  expect(await reasons('3h')).toEqual(['failed']);
  const { status: exitCode, stdout } = await cli(['status', '--source', owner.url, '--max-age', '3h']);
  expect([exitCode, stdout]).toEqual([1, expect.stringContaining('NOT OK: the last run failed for public.watched.')]);
  await withAgent(config, async (get) => {
    expect([(await get('/health')).status, (await get('/healthz')).status]).toEqual([503, 200]);
    expect(await (await get('/metrics')).text()).toContain('f2_pg_last_run_failed{table="f2_encrypted.watched"} 1');
  });
  await expect(status({ config, maxAge: '26' })).rejects.toMatchObject({ code: 'INVALID_OPTION' });
});

it('/health is red while the ledger cannot be read', async () => {
  const ledger = Object.assign(new URL(owner.url), { pathname: '/no_such_database' }).href;
  await withAgent({ tables: [{ ...on('watched'), ledger, schedule: never }] }, async (get) => {
    expect(await (await get('/health')).json()).toEqual({ ok: false, failing: [], unknown: ['f2_encrypted.watched'] });
  });
});

it('the agent stops at once without a usable key, and goes on if some entry has one', async () => {
  await encrypt(on('good'));
  const entry = { ...on('good'), schedule: never };
  for (const bad of [wrongKey, path.join(folder, 'absent.key')])
    await expect(withAgent({ tables: [{ ...entry, keyFile: bad }] }, () => Promise.resolve())).rejects.toMatchObject({
      exitCode: 5,
    });
  const other = { ...on('twice'), schedule: never };
  await withAgent({ tables: [{ ...entry, keyFile: wrongKey }, other] }, async (get, log) => {
    expect(await (await get('/health')).json()).toMatchObject({ failing: ['f2_encrypted.good'] });
    expect(log[1]).toMatchObject({ level: 'error', table: 'good' });
  });
});

it("one provider's success does not hide another's failure", async () => {
  const second = await createDatabase('provider');
  const tables = [on('twice'), { ...on('twice'), target: second.url }];
  await run({ config: { tables } });
  await run({ config: { tables: [{ ...tables[0], where: 'nonsense' }, tables[1]] } });
  expect((await status({ config: { tables } })).tables.map(({ outcome }) => outcome)).toEqual(['failed', 'succeeded']);
});

it('a killed run does not show as running, even to one who cannot ask the provider', async () => {
  const proxy = await startProxy(provider.url);
  const outcome = async () =>
    (await status({ source: owner.url })).tables.find(({ table }) => table === 'public.killed')?.outcome;
  let whileAlive: string | undefined;
  const { child, ended } = startCli([
    'encrypt',
    'killed',
    '--source',
    owner.url,
    '--target',
    proxy.url,
    '--key-file',
    keyFile,
  ]);
  proxy.set({
    after: /FROM STDIN/,
    action: async () => {
      whileAlive = await outcome();
      child.kill('SIGKILL');
      await once(child, 'exit');
    },
  });
  await ended;
  expect(whileAlive).toBe('running');
  await waitFor(async () => (await outcome()) === 'interrupted');
  expect(await owner.column(`SELECT outcome FROM f2.runs WHERE source_table = 'killed'`)).toEqual(['interrupted']);
});

it("a ledger in the provider's database gets a warning, unless the owner has only one database", async () => {
  const spelledOtherwise = provider.url.replace('127.0.0.1', 'localhost');
  expect((await encrypt({ ...on('recorded'), ledger: spelledOtherwise })).warnings).toEqual([
    expect.stringContaining("--ledger names the provider's database"),
  ]);
  expect((await encrypt({ source: owner.url, ledger: owner.url, keyFile, table: 'recorded' })).warnings).toEqual([]);
});
