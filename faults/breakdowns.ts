// Faults in which something breaks. Every process that they touch is the campaign's own agent, or a backend of its own servers.
import { execFile, spawnSync } from 'node:child_process';
import { promisify } from 'node:util';
import { unprivileged } from '../dev/postgres-server.js';
import type { Aftermath, Fault } from './fault.js';
import type { Side } from './site.js';
import { until } from './wait.js';

const struck: Aftermath = () => Promise.resolve({});

const kill: Fault = {
  name: 'kill',
  kills: true,
  async strike({ agent }) {
    await agent.kill();
    return struck;
  },
};

function cut(side: Side): Fault {
  return {
    name: `cut-${side}`,
    suits: ({ isLocal }) => side === 'source' || !isLocal,
    points: (steps) => steps.filter((step) => step.side === side),
    strike({ tap, connection, choose }) {
      for (const each of choose('which', [[connection], tap.connectionsTo(side)])) each.cut();
      return Promise.resolve(struck);
    },
  };
}

/** The server has committed, and the command never hears of it. */
const loseCommit: Fault = {
  name: 'lose-commit',
  points: (steps, { writes }) =>
    steps.filter(({ side, kind, sql }) => side === writes && kind === 'answer' && sql === 'COMMIT'),
  strike({ connection }) {
    connection.cut();
    return Promise.resolve(struck);
  },
};

const terminate: Fault = {
  name: 'terminate',
  async strike({ lab, connection: { side, backend } }) {
    const signal = 'SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE pid = $1';
    const isAlive = async (): Promise<boolean> => (await lab.sites[side].database.column(signal, backend)).length > 0;
    const missed = !(await isAlive());
    await until('the backend is gone', async () => !(await isAlive()));
    return () => Promise.resolve({ missed });
  },
};

/** When a backend is killed, the server ends every session, discards its shared memory and replays its log. */
const crash: Fault = {
  name: 'crash',
  async strike({ lab, connection: { side, backend } }) {
    const site = lab.sites[side];
    const before = site.recoveries;
    process.kill(backend, 'SIGKILL');
    await until('the server recovers', () => site.recoveries > before);
    return struck;
  },
};

export const canLimitFiles = spawnSync('prlimit', ['--version']).status === 0;

/** A file size limit makes the backend's writes fail in the kernel: an error for a table, a panic for the log. */
const fullDisk: Fault = {
  name: 'full-disk',
  suits: () => canLimitFiles,
  points: (steps, { writes }) =>
    steps.filter(({ side, sql }) => side === writes || /^\s*(INSERT|UPDATE|COPY f2)/.test(sql)),
  async strike({ lab, tap, running, connection, choose }) {
    const limit = `--fsize=${choose('bytes', [0, 8192, 32_768])}`;
    const flags = ['--pid', String(connection.backend), limit, '--core=0'];
    await promisify(execFile)('prlimit', flags, { ...unprivileged, cwd: '/', env: lab.env });
    return async () => {
      await running.result('The command');
      return { missed: tap.countErrors('File too large') === 0 };
    };
  },
};

export const BREAKDOWNS = [kill, cut('source'), cut('target'), loseCommit, terminate, crash, fullDisk];
