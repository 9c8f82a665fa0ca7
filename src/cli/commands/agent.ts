import type { Command } from 'commander';
import { EXIT_CODES } from '../../core/errors.js';
import { initConfig, type LogEntry, run, schedule, status, type StatusOptions } from '../../index.js';
import { type OutputFlags, perform } from '../action.js';
import { abortOnSignals } from '../failure.js';
import { addCommand, tolerate } from '../flags.js';
import { runReport, statusReport } from '../reports/agent.js';

export function addAgentCommands(program: Command): void {
  addCommand(program, 'init', 'write a commented configuration file', ['config', 'json'], ['init']).action(
    async (flags: { config: string } & OutputFlags) => {
      await perform(
        flags,
        () => initConfig(flags),
        ({ config }) => [`Wrote ${config}. List your tables in it, then try f2-pg run.`],
      );
    },
  );

  addCommand(
    program,
    'run',
    'sync every table of a configuration file, from one snapshot',
    ['config', 'json', 'quiet', 'verbose'],
    ['run --config f2-pg.yaml'],
  ).action(async (flags: { config: string } & OutputFlags) => {
    const { tables } = await perform(
      { ...flags, terse: !flags.verbose },
      (hooks) => run({ config: flags.config, ...hooks }),
      (result) => runReport(result, flags.verbose),
    );
    process.exitCode = tables.find((outcome) => !outcome.ok)?.error.exitCode;
  });

  const scheduleCommand = addCommand(
    program,
    'schedule',
    'keep running, and sync the tables on their timetable; logs JSON lines',
    ['config'],
    ['schedule --config f2-pg.yaml --metrics-port 9464'],
  );
  tolerate(scheduleCommand, 'json')
    .option('--metrics-port <port>', 'serve /healthz, /health and /metrics')
    .option('--metrics-address <ip>', 'the address to serve them on; 0.0.0.0 in a container (default: 127.0.0.1)')
    .action(async (flags: { config: string; metricsPort?: number; metricsAddress?: string }) => {
      const onLog = (entry: LogEntry): void =>
        void process.stdout.write(`${JSON.stringify({ time: new Date().toISOString(), ...entry })}\n`);
      await schedule({ ...flags, onLog, signal: abortOnSignals() });
    });

  const statusCommand = addCommand(
    program,
    'status',
    "show each table's last run, its age and its outcome",
    ['source', 'target', 'ledger', 'json'],
    ['status', 'status --config f2-pg.yaml --max-age 26h'],
  );
  tolerate(statusCommand, 'key', 'quiet')
    .option('--config <file>', "only this configuration's tables, through its connections")
    .option('--max-age <duration>', 'exit 1 if a last run failed, never was, or is older than this, such as 26h')
    .action(async (flags: StatusOptions & OutputFlags) => {
      const { ok } = await perform(
        flags,
        (hooks) => status({ ...flags, ...hooks }),
        (result) => statusReport(result, flags.maxAge),
      );
      if (!ok && flags.maxAge !== undefined) process.exitCode = EXIT_CODES.mismatch;
    });
}
