// Every option's values are checked here, whether they come from a program, a flag or a configuration file.
import { isIP } from 'node:net';
import os from 'node:os';
import { invalidOption, printable } from '../../core/errors.js';
import type { StoredSettings } from '../../core/format/manifest/settings-schema.js';
import type { EngineOptions, IndexOptions, SchemeOptions, SelectionOptions, SeveralTables } from './options.js';

type Parser<T> = (value: unknown) => T;

function rule<T>(option: string, expected: string, parse: (text: string) => T | undefined): Parser<T> {
  return (value) => {
    const text = typeof value === 'string' || typeof value === 'number' ? String(value).trim() : undefined;
    const parsed = text === undefined ? undefined : parse(text);
    if (parsed !== undefined) return parsed;
    throw invalidOption(printable(`${option} cannot be ${JSON.stringify(value)}.`), `Give ${expected}.`);
  };
}

function between(text: string, low: number, high: number, pattern = /^\d+$/): number | undefined {
  return pattern.test(text) && Number(text) >= low && Number(text) <= high ? Number(text) : undefined;
}

const DECIMAL = /^(\d+\.?\d*|\.\d+)$/;
const oneOf = <T extends string>(option: string, ...choices: T[]): Parser<T> =>
  rule(option, choices.join(' or '), (text) => choices.find((choice) => choice === text));

export const PARSERS = {
  alpha: rule('alpha', 'a number from 0.001 to below 1, such as 0.2', (text) =>
    between(text, 0.001, 1 - 1e-9, DECIMAL),
  ),
  split: rule('split', 'a whole number from 1 to 1000, or all', (text) =>
    text === 'all' ? text : between(text, 1, 1000),
  ),
  maxOverhead: rule('max-overhead', 'a percentage such as 5%, or none', (text) =>
    text === 'none' || text === '0' || (text.endsWith('%') && DECIMAL.test(text.slice(0, -1)))
      ? (text.replace(/^0$/, '0%') as `${number}%` | 'none')
      : undefined,
  ),
  padding: oneOf('padding', 'auto', 'full'),
  maxLhs: rule('max-lhs', 'a whole number of columns from 1 to 1600, auto or none', (text) =>
    text === 'auto' || text === 'none' ? text : between(text, 1, 1600),
  ),
  reviseFds: rule('revise-fds', 'a duration such as 12h or 1d, or always', (text) =>
    text === 'always' || secondsOf(text) !== undefined ? text : undefined,
  ),
  keep: rule('keep', 'a duration such as 7d, a number of versions such as 30, or none', (text) =>
    text === 'none' || secondsOf(text) ? text : between(text, 1, 100_000),
  ),
  maxDelete: rule('max-delete', 'a percentage from 0% to 100%', (text) =>
    text.endsWith('%') && between(text.slice(0, -1), 0, 100, DECIMAL) !== undefined
      ? (text as `${number}%`)
      : undefined,
  ),
  engine: oneOf('engine', 'auto', 'sql', 'memory'),
  sampleRows: rule('sample-rows', 'a whole number from 1 to 10000000', (text) => between(text, 1, 1e7)),
  jobs: rule('jobs', 'a whole number from 1 to 64', (text) => between(text, 1, 64)),
  memoryLimit: rule('memory-limit', 'a whole number of MiB', (text) => between(text, 1, 2 ** 30)),
  retries: rule('retries', 'a whole number from 0 to 100', (text) => between(text, 0, 100)),
  metricsPort: rule('metrics-port', 'a port number, or 0 for any free one', (text) => between(text, 0, 65_535)),
  metricsAddress: rule('metrics-address', 'an IP address of this machine, or 0.0.0.0 or :: for all', (text) =>
    isIP(text) ? text : undefined,
  ),
  lockTimeout: rule('lock-timeout', 'seconds, up to 1000000, or 0 for no limit', (text) =>
    between(text, 0, 1e6, DECIMAL),
  ),
};

/** Reads `a,b,"c, d"`. */
export function splitNames(text: string): string[] {
  const item = /\s*(?:"((?:[^"]|"")+)"|([^,"\s][^,]*?))\s*(?:,(?!\s*$)|$)/y;
  const names: string[] = [];
  while (names.length === 0 || item.lastIndex < text.length) {
    const match = item.exec(text);
    if (!match) throw invalidOption(`${JSON.stringify(text)} is not a list of columns.`, 'Write it as a,b,"c, d".');
    names.push(match[1]?.replaceAll('""', '"') ?? match[2]!);
  }
  return names;
}

const SECONDS = { s: 1, m: 60, h: 3600, d: 86_400 };

/** Undefined unless the text is a duration. */
export function secondsOf(text: string): number | undefined {
  const [, amount, unit] = /^(\d{1,6}(?:\.\d+)?) ?([smhd])$/.exec(text) ?? [];
  return amount === undefined ? undefined : Number(amount) * SECONDS[unit as keyof typeof SECONDS];
}

export function durationParser(option: string): Parser<number> {
  return rule(option, 'a duration such as 30s, 5m, 12h or 90d', secondsOf);
}

const DEFAULT_SETTINGS: StoredSettings = { alpha: 0.2, split: 2, maxOverhead: 5, padding: 'auto' };

/** A whole database is a backup that is kept current, and must not stop at one wide table. */
function defaultSettings({ allSchemas }: SeveralTables): StoredSettings {
  return allSchemas ? { ...DEFAULT_SETTINGS, split: 'all', maxLhs: 'auto' } : DEFAULT_SETTINGS;
}

function nameList(option: string, names: string[] | undefined): string[] | undefined {
  if (names === undefined || (Array.isArray(names) && names.length > 0)) return names;
  throw invalidOption(`${option} lists no column.`, 'Name at least one, or leave the option out.');
}

/** The settings that shape the ciphertext: those given, over `base`. */
export function schemeSettings(
  options: SchemeOptions & SelectionOptions & SeveralTables & IndexOptions,
  base: StoredSettings = defaultSettings(options),
): StoredSettings {
  const overhead = options.maxOverhead === undefined ? undefined : PARSERS.maxOverhead(options.maxOverhead);
  return {
    alpha: PARSERS.alpha(options.alpha ?? base.alpha),
    split: PARSERS.split(options.split ?? base.split),
    maxOverhead: overhead === undefined ? base.maxOverhead : overhead === 'none' ? overhead : parseFloat(overhead),
    padding: PARSERS.padding(options.padding ?? base.padding),
    columns: nameList('columns', options.columns) ?? base.columns,
    exclude: options.exclude ?? base.exclude,
    where: options.where ?? base.where,
    exclusions: base.exclusions,
    fdColumns: nameList('fd-columns', options.fdColumns) ?? base.fdColumns,
    maxLhs: options.maxLhs === undefined ? base.maxLhs : PARSERS.maxLhs(options.maxLhs),
    index: options.index === false ? undefined : (nameList('index', options.index) ?? base.index),
    indexKeys: (options.indexKeys ?? (options.index !== false && base.indexKeys)) || undefined,
    reviseFds: options.reviseFds === undefined ? base.reviseFds : secondsOf(PARSERS.reviseFds(options.reviseFds)),
    nearFds: (options.nearFds ?? base.nearFds) || undefined,
  };
}

export type EngineSettings = Required<EngineOptions>;

function machineMiB(): number {
  // The limit of a container, if there is one.
  return Math.min(os.totalmem(), process.constrainedMemory() || Infinity) / 2 ** 20;
}

export function engineSettings(options: EngineOptions): EngineSettings {
  return {
    engine: PARSERS.engine(options.engine ?? 'auto'),
    sampleRows: PARSERS.sampleRows(options.sampleRows ?? 20_000),
    jobs: PARSERS.jobs(options.jobs ?? 1),
    memoryLimit: PARSERS.memoryLimit(options.memoryLimit ?? Math.floor(machineMiB() / 2)),
  };
}
