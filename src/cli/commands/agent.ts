import type { Command } from 'commander';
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
    .option('--metrics-port <port>', 'serve /healthz, /health and /metrics on 127.0.0.1')
    .action(async (flags: { config: string; metricsPort?: number }) => {
      const onLog = (entry: LogEntry): void =>
        void process.stdout.write(`${JSON.stringify({ time: new Date().toISOString(), ...entry })}\n`);
      await schedule({ ...flags, onLog, signal: abortOnSignals() });
    });

  const statusCommand = addCommand(
    program,
    'status',
    "show each table's last run, its age and its outcome",
    ['source', 'target', 'ledger', 'json'],
    ['status', 'status --config f2-pg.yaml'],
  );
  tolerate(statusCommand, 'key', 'quiet')
    .option('--config <file>', "only this configuration's tables, through its connections")
    .action(async (flags: StatusOptions & OutputFlags) => {
      await perform(flags, (hooks) => status({ ...flags, ...hooks }), statusReport);
    });
}
