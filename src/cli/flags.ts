// Flags are named after the library's options, so commander's parsed values go to the jobs as they are.
import { type Command, Option } from 'commander';
import { PARSERS, splitNames } from '../db/job/settings.js';

function flag(flags: string, description: string, parse?: (text: string) => unknown): () => Option {
  return () => (parse ? new Option(flags, description).argParser(parse) : new Option(flags, description));
}

function nameList(flags: string, description: string): () => Option {
  return () =>
    new Option(flags, description).argParser((text, earlier: string[] | undefined) => [
      ...(earlier ?? []),
      ...splitNames(text),
    ]);
}

export function repeatable(flags: string, description: string): () => Option {
  return () =>
    new Option(flags, description).argParser((text, earlier: string[] | undefined) => [...(earlier ?? []), text]);
}

const targetPasswordCommand = flag(
  '--target-password-command <command>',
  "a shell command that prints the provider's password, run for each connection",
);

const FLAGS = {
  source: [
    flag('--source <url>', "the owner's database, as psql takes it (default: the PG* variables)"),
    flag('--password-command <command>', "a shell command that prints the owner's password, run for each connection"),
  ],
  target: [flag('--target <url>', "the provider's database (default: the source)"), targetPasswordCommand],
  targetPassword: [targetPasswordCommand],
  ledger: [flag('--ledger <url>', 'the database that holds the ledger (default: the source)')],
  noLedger: [flag('--no-ledger', 'use no ledger')],
  key: [
    flag('--key-file <path>', 'the master key (default: $F2_KEY, then $F2_KEY_FILE, then ./f2.key)'),
    flag('--key-command <command>', 'a shell command that prints the key'),
  ],
  tables: [
    flag('--all-schemas', 'the whole database, in place of names of tables'),
    repeatable('--schema <name>', "all of this schema's tables; may be repeated"),
    repeatable('--exclude-table <pattern>', 'leave out the tables that match, as pg_dump does'),
    repeatable('--exclude-schema <pattern>', 'leave out the schemas that match, as pg_dump does'),
  ],
  excludeTableData: [
    repeatable(
      '--exclude-table-data <pattern>',
      'with whole schemas, leave out the rows of the tables that match, as pg_dump does',
    ),
  ],
  dropMissing: [
    flag('--drop-missing', 'with whole schemas, remove at the provider the tables that have left the source'),
  ],
  pgDump: [
    flag(
      '--pg-dump <path>',
      'with whole schemas, the pg_dump that reads the definitions (default: a fitting one on the PATH)',
    ),
  ],
  verbose: [flag('--verbose', 'list every table, and not only those that changed')],
  targetSchema: [flag('--target-schema <name>', 'the schema of the encrypted tables (default: f2_encrypted)')],
  as: [flag('--as <name>', "the encrypted table's name (default: the source's)")],
  replace: [flag('--replace', "replace a stored table that is another source's, under another key, or damaged")],
  scheme: [
    flag('--alpha <number>', 'the best chance of guessing a value by its frequency (default: 0.2)', PARSERS.alpha),
    flag(
      '--split <n|all>',
      'pieces for a large class; with "all" no real cell repeats (default: 2; with --all-schemas, all)',
      PARSERS.split,
    ),
    flag('--max-overhead <percent|none>', 'the budget for added rows (default: 5%)', PARSERS.maxOverhead),
    flag(
      '--padding <auto|full>',
      'with "full", even long columns have one ciphertext length (default: auto)',
      PARSERS.padding,
    ),
    flag(
      '--max-lhs <n|auto|none>',
      'keep exact only the FDs and keys of at most n columns (default: all if possible, or else auto; with --all-schemas, auto)',
      PARSERS.maxLhs,
    ),
    flag('--near-fds', 'also store a sample of which columns pairs of rows agree on, for discover --near'),
  ],
  upkeep: [
    flag(
      '--keep <7d|30|none>',
      'keep earlier versions of the store for this long, or this many versions (default: 7d for whole schemas, or else none)',
      PARSERS.keep,
    ),
    flag(
      '--revise-fds <1d|always>',
      'let syncs store rows at once, and revise the FDs only this often (default: always)',
      PARSERS.reviseFds,
    ),
  ],
  asOf: [flag('--as-of <version|time>', 'read an earlier version: its number, or a time such as 2026-03-01T09:30Z')],
  indexes: [
    nameList(
      '--index <a,b>',
      'index these columns for query; each lookup shows the provider which rows share a value, and many add up to frequencies',
    ),
    flag('--index-keys', 'index the columns of primary, unique and foreign keys, likewise'),
  ],
  selection: [
    nameList('--columns <a,b>', 'only these columns'),
    nameList('--exclude <a,b>', 'all but these columns'),
    flag('--where <condition>', 'only the rows that meet this SQL condition'),
    nameList('--fd-columns <a,b>', 'only the FDs among these columns'),
  ],
  engine: [
    flag(
      '--engine <auto|sql|memory>',
      'find FDs with a few GROUP BYs and this process, with GROUP BY alone, or in this process alone (default: auto)',
      PARSERS.engine,
    ),
    flag(
      '--memory-limit <MiB>',
      "the most that the memory engine may take (default: half the machine's)",
      PARSERS.memoryLimit,
    ),
  ],
  sampleRows: [flag('--sample-rows <n>', 'rows that the FDs are guessed from (default: 20000)', PARSERS.sampleRows)],
  jobs: [flag('--jobs <n>', 'threads, and connections on one snapshot (default: 1)', PARSERS.jobs)],
  lockTimeout: [
    flag('--lock-timeout <seconds>', "how long to wait for another session's lock (default: 60)", PARSERS.lockTimeout),
  ],
  html: [
    flag(
      '--html <file>',
      'also write a self-contained page for a security review; for several tables, a folder of them',
    ),
  ],
  config: [() => new Option('--config <file>', 'the configuration file').default('f2-pg.yaml')],
  json: [flag('--json', 'print one JSON value')],
  quiet: [flag('--quiet', 'print no progress')],
};

type Group = keyof typeof FLAGS;

/** Every command on a table takes these, so that one set of flags serves a whole script. */
export const COMMON: Group[] = ['source', 'target', 'key', 'ledger', 'noLedger', 'lockTimeout', 'json', 'quiet'];

export const TUNING: Group[] = ['scheme', 'selection', 'engine', 'sampleRows', 'jobs'];
export const WRITING: Group[] = [
  'tables',
  'excludeTableData',
  ...COMMON,
  'targetSchema',
  'as',
  'replace',
  'dropMissing',
  'pgDump',
  'indexes',
  'upkeep',
  ...TUNING,
];

/** One name is one table, with the result that it has always had. */
export function tablesOf(names: string[]): { table: string } | { tables?: string[] } {
  if (names.length === 1) return { table: names[0]! };
  return names.length === 0 ? {} : { tables: names };
}

export function addCommand(
  program: Command,
  usage: string,
  description: string,
  groups: Group[],
  examples: string[],
): Command {
  const command = program.command(usage).description(description);
  for (const group of groups) for (const option of FLAGS[group]) command.addOption(option());
  return command.addHelpText('after', `\nExamples:\n${examples.map((example) => `  f2-pg ${example}`).join('\n')}`);
}

/** Accepts the common flags that a command has no use for, without listing them. */
export function tolerate(command: Command, ...groups: Group[]): Command {
  for (const group of groups) for (const option of FLAGS[group]) command.addOption(option().hideHelp());
  return command;
}
