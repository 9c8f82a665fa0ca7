// The processor time that each job takes at the agent and at the server, which bounds how quick it can be on so many cores.
import { readFileSync } from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Server } from '../dev/postgres-server.js';
import { execute, plainCopy } from './baselines.js';
import { type Measurement, timeCommand } from './measure.js';
import { printTable } from './print.js';
import { CASES, loadSubject, type Rig } from './tables.js';

/** Linux counts in these, whatever its timer's rate. */
const TICKS_PER_SECOND = 100;

/** A process's own time, and that of the children that it has waited for. */
function ticksOf(pid: string): number {
  let stat: string;
  try {
    stat = readFileSync(`/proc/${pid}/stat`, 'utf8');
  } catch (error) {
    if (['ENOENT', 'ESRCH'].includes((error as NodeJS.ErrnoException).code!)) return 0;
    throw error;
  }
  const fields = stat.slice(stat.lastIndexOf(')') + 2).split(' ');
  return fields.slice(11, 15).reduce((sum, ticks) => sum + Number(ticks), 0);
}

async function serverSeconds({ directory }: Server): Promise<number> {
  // The backends of the last command must have ended, or one could be counted twice or not at all.
  await sleep(200);
  const [pid] = readFileSync(path.join(directory, 'data/postmaster.pid'), 'utf8').split('\n');
  const children = readFileSync(`/proc/${pid!}/task/${pid!}/children`, 'utf8').match(/\d+/g) ?? [];
  return [pid!, ...children].reduce((sum, each) => sum + ticksOf(each), 0) / TICKS_PER_SECOND;
}

interface Trial {
  name: string;
  /** It is not measured. */
  before?: () => unknown;
  run: () => Measurement | Promise<Measurement>;
}

function trialsOf({ owner, provider, keyFile }: Rig, table: string): Trial[] {
  const f2 = (...args: string[]): Measurement =>
    timeCommand([...args, table, '--source', owner, '--target', provider, '--key-file', keyFile]);
  const encrypt = (...flags: string[]): Trial => ({
    name: ['encrypt', ...flags].join(' '),
    before: () => execute(provider, 'DROP SCHEMA IF EXISTS f2_encrypted CASCADE'),
    run: () => f2('encrypt', ...flags),
  });
  const { flags = [], change } = CASES[table]!;
  if (table !== 'orders') return [encrypt(...flags)];
  return [
    encrypt('--engine', 'memory'),
    encrypt(),
    {
      name: 'decrypt',
      before: () => execute(owner, 'DROP TABLE IF EXISTS restored'),
      run: () => f2('decrypt', '--into', 'restored'),
    },
    { name: 'discover', run: () => timeCommand(['discover', `f2_encrypted.${table}`, '--db', provider]) },
    { name: 'verify', run: () => f2('verify') },
    { name: 'sync, unchanged', before: () => f2('encrypt', '--split', 'all'), run: () => f2('sync') },
    { name: 'sync, 1% updated', before: () => execute(owner, `UPDATE ${table} SET ${change!}`), run: () => f2('sync') },
  ];
}

type Times = Record<'wall' | 'agent' | 'server', number>;

async function measure(rig: Rig, server: Server, { before, run }: Trial): Promise<Times> {
  await before?.();
  await execute(rig.owner, 'CHECKPOINT');
  const started = await serverSeconds(server);
  const { seconds, cpuSeconds = NaN } = await run();
  return { wall: seconds, agent: cpuSeconds, server: (await serverSeconds(server)) - started };
}

function medians(runs: Times[]): Times {
  const middle = (key: keyof Times): number => runs.map((run) => run[key]).sort((a, b) => a - b)[runs.length >> 1]!;
  return { wall: middle('wall'), agent: middle('agent'), server: middle('server') };
}

export async function benchCpu(rig: Rig, server: Server): Promise<void> {
  if (process.platform !== 'linux') {
    console.log("\nProcessor times were not measured: the server's are read from Linux's /proc.");
    return;
  }
  const cores = os.availableParallelism();
  const rows: string[][] = [];
  for (const table of ['orders', 'lineitem', 'accounts']) {
    const subject = await loadSubject(rig, table, Math.ceil(CASES[table]!.rows * rig.scale));
    const trials = [{ name: 'plain copy', run: () => plainCopy(subject) }, ...trialsOf(rig, table)];
    const runs = trials.map((): Times[] => []);
    for (let round = 0; round < rig.rounds; round++)
      for (const [at, trial] of trials.entries()) runs[at]!.push(await measure(rig, server, trial));
    const copy = medians(runs[0]!).wall;
    runs.map(medians).forEach(({ wall, agent, server: served }, at) => {
      const figures = [wall, agent, served, wall / copy, (agent + served) / cores / copy];
      rows.push([table, trials[at]!.name, ...figures.map((figure) => (Number.isNaN(figure) ? '' : figure.toFixed(1)))]);
    });
    await execute(rig.owner, `DROP TABLE IF EXISTS ${table}, restored`);
    await execute(rig.provider, 'DROP SCHEMA f2_encrypted CASCADE');
  }
  const headings = [
    'table',
    'job',
    'seconds',
    "agent's CPU",
    "server's CPU",
    '× copy',
    `× copy if ${cores} cores were always busy`,
  ];
  printTable('Processor time, in seconds', headings, rows);
}
