import { writeFileSync } from 'node:fs';
import path from 'node:path';
import { describe, expect, it } from 'vitest';
import { decrypt, install, type LogEntry, run, schedule, status } from '../../../src/index.js';
import { cli, startCli } from '../../support/cli.js';
import { waitFor } from '../../support/database.js';
import { startProxy } from '../../support/proxy.js';
import { createWorld, peopleSql } from '../../support/world.js';

const { owner, provider, on, folder } = await createWorld();
const env = { SOURCE_URL: owner.url, TARGET_URL: provider.url };
await owner.run(
  ['first', 'second', 'timed', 'asked', 'shaky', 'contested'].map((table) => peopleSql(table, 50)).join(';'),
);

function writeConfig(body: string) {
  const file = path.join(folder, 'f2-pg.yaml');
  writeFileSync(file, `source: \${SOURCE_URL}\ntarget: \${TARGET_URL}\nkey-file: f2.key\nsplit: all\n${body}`);
  return file;
}

function startAgent(config: Parameters<typeof schedule>[0]['config']) {
  const [controller, log] = [new AbortController(), [] as LogEntry[]];
  const ended = schedule({ config, signal: controller.signal, onLog: (entry) => log.push(entry) });
  const seen = (event: string) => log.filter((entry) => entry.event === event);
  return { seen, stop: () => (controller.abort(), ended) };
}

describe('run', () => {
  it('goes on past a failing table, shows it in the exit code, and status reports each', async () => {
    const config = writeConfig('tables:\n  - table: first\n  - table: absent\n  - table: second\n');
    const { status: exitCode, json } = await cli(['run', '--config', config, '--json'], { env });
    expect([exitCode, json()]).toMatchObject([
      2,
      { ok: false, tables: [{ mode: 'full' }, { error: { code: 'TABLE_NOT_FOUND' } }, { mode: 'full' }] },
    ]);

    writeConfig('tables:\n  - table: first\n  - table: absent\n  - table: timed\n');
    const { stdout } = await cli(['status', '--config', config], { env });
    expect(stdout).toMatch(
      /public\.first .* ago +succeeded \(full\).*\n.*absent .*failed \(TABLE_NOT_FOUND\) +never\n.*timed .*never/,
    );
  });

  it('reads all tables from one snapshot', async () => {
    const proxy = await startProxy(provider.url);
    await owner.run('DELETE FROM first WHERE id = 1');
    proxy.set({ after: /FROM STDIN/, action: () => owner.run('DELETE FROM second WHERE id <= 10') });
    const config = { tables: ['first', 'second'].map((table) => ({ ...on(table), target: proxy.url })) };
    expect((await run({ config })).tables).toMatchObject([{ mode: 'delta' }, { mode: 'unchanged' }]);
    expect(proxy.hasSprung()).toBe(true);
    expect((await run({ config })).tables).toMatchObject([{ mode: 'unchanged' }, { mode: 'delta' }]);
    expect((await decrypt({ ...on('second'), into: 'second_back' })).rows.source).toBe(40);
  });

  it('records a provider that cannot be reached', async () => {
    const { tables } = await run({ config: { tables: [{ ...on('first'), target: 'postgres://127.0.0.1:1/closed' }] } });
    expect(tables).toMatchObject([{ ok: false, error: { exitCode: 4, transient: true } }]);
    expect((await status({ config: { tables: [on('first')] } })).tables).toMatchObject([
      { outcome: 'failed', errorCode: 'CONNECTION_FAILED' },
    ]);
  });
});

describe('schedule', () => {
  it('runs on its timetable, logs JSON, serves health and metrics, and stops cleanly on SIGTERM', async () => {
    const config = writeConfig(
      `schedule: '* * * * * *'\ntimezone: Asia/Tokyo\nmetrics-port: 0\ntables:\n  - table: timed\n  - table: absent\n`,
    );
    const { child, output, ended } = startCli(['schedule', '--config', config], { env });
    const entries = () =>
      output.stdout
        .split('\n')
        .slice(0, -1)
        .map((line) => JSON.parse(line));
    await waitFor(() => entries().some(({ mode }) => mode === 'unchanged'));
    const get = (route: string) => fetch(`http://127.0.0.1:${entries()[0].metricsPort}${route}`);
    expect(await (await get('/metrics')).text()).toContain(
      'f2_pg_runs_total{table="f2_encrypted.timed",outcome="full"} 1',
    );
    expect([(await get('/healthz')).status, (await get('/health')).status, (await get('/other')).status]).toEqual([
      200, 503, 404,
    ]);

    child.kill('SIGTERM');
    expect(await ended).toMatchObject({ status: 0, stderr: '' });
    expect(entries().at(-1)).toMatchObject({ event: 'stopped', time: expect.any(String) });
    expect(entries().find(({ event }) => event === 'run-failed')).not.toHaveProperty('retryInSeconds');
    expect(await owner.count('f2.runs WHERE finished_at IS NULL')).toBe(0);
  });

  it('runs a table when SQL asks for it, and marks a request that it cannot serve', async () => {
    const agent = startAgent({ tables: [on('asked')] });
    await owner.run(`SELECT f2.request_run('public.ASKED'), f2.request_run('unlisted')`);
    await waitFor(() => owner.count(`f2.requests WHERE state = 'succeeded'`));
    await agent.stop();
    expect(
      await owner.rows('SELECT state, source_table FROM f2.requests LEFT JOIN f2.runs USING (run_id) ORDER BY 1'),
    ).toEqual([
      { state: 'succeeded', source_table: 'asked' },
      { state: 'unmatched', source_table: null },
    ]);
    expect(agent.seen('run-started')).toHaveLength(1);
  });

  it('carries a request out once, though the run outlasts the idle timeout', async ({ skip }) => {
    skip(Number(await owner.value('SHOW server_version_num')) < 140000, 'idle_session_timeout came with version 14');
    const own = await createWorld();
    await own.owner.run(peopleSql('slow', 20));
    await install({ source: own.owner.url });
    await own.owner.run(
      `SELECT f2.request_run('slow'); ALTER DATABASE ${await own.owner.value('SELECT current_database()')} SET idle_session_timeout = '1500ms'`,
    );
    const { keyFile, ...table } = own.on('slow');
    const agent = startAgent({ tables: [{ ...table, keyCommand: `sleep 3; cat ${keyFile}` }] });
    await waitFor(() => own.owner.count(`f2.requests WHERE state = 'succeeded'`));
    await agent.stop();
    expect(agent.seen('run-started')).toHaveLength(1);
  });

  it('retries a passing fault with growing delays, and gives up in the end', async () => {
    const proxy = await startProxy(provider.url);
    let faults = 5;
    const trap = {
      after: /FROM STDIN/,
      action: ({ cut }: { cut: () => void }) => (--faults > 0 && proxy.set(trap), cut()),
    };
    proxy.set(trap);
    const agent = startAgent({ retries: 2, retryDelay: 0.05, tables: [{ ...on('shaky'), target: proxy.url }] });
    for (const state of ['failed', 'succeeded']) {
      const id = await owner.value(`SELECT f2.request_run('shaky')`);
      expect(
        await waitFor(() =>
          owner.value('SELECT state FROM f2.requests WHERE request_id = $1 AND finished_at IS NOT NULL', [id]),
        ),
      ).toBe(state);
    }
    await agent.stop();
    expect(agent.seen('run-failed').map(({ retryInSeconds }) => retryInSeconds)).toEqual([
      0.05,
      0.1,
      undefined,
      0.05,
      0.1,
    ]);
  });

  it('gives way while another agent has the table', async () => {
    const proxy = await startProxy(provider.url);
    const tables = [{ ...on('contested'), target: proxy.url, schedule: '* * * * * *' }];
    const agents = [startAgent({ tables }), startAgent({ tables })];
    const total = (event: string) => agents.flatMap(({ seen }) => seen(event)).length;
    let succeededMeanwhile: number | undefined;
    proxy.set({
      after: /FROM STDIN/,
      action: () => waitFor(() => total('run-skipped') > 1).then(() => (succeededMeanwhile = total('run-succeeded'))),
    });
    await waitFor(() => total('run-succeeded'));
    await Promise.all(agents.map(({ stop }) => stop()));
    expect([succeededMeanwhile, total('run-failed')]).toEqual([0, 0]);
  });
});
