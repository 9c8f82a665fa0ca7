import type {
  AddedCounts,
  DecryptResult,
  EncryptOptions,
  EncryptResult,
  JobReport,
  PlanResult,
  RunResult,
  SyncResult,
  TableStatus,
} from '../../index.js';
import { formatBytes, formatCount } from '../../limits.js';
import { age, aligned, counted, firstFew, indent, percent, setText, shellWord } from '../text.js';

export const REASON_NAMES: Record<keyof AddedCounts, string> = {
  group: 'group',
  scale: 'scale',
  conflict: 'conflict',
  falsePositive: 'false positive',
  filler: 'filler',
};

export function addedByReason(added: AddedCounts): string {
  return Object.entries(REASON_NAMES)
    .map(([reason, name]) => `${name} ${formatCount(added[reason as keyof AddedCounts])}`)
    .join(', ');
}

export function rowCounts({ source, added }: { source: number; added: number }): string {
  return `${formatCount(source)} real + ${formatCount(added)} added${source > 0 ? ` (${percent(added / source)})` : ''}`;
}

function timing({ seconds }: JobReport): string {
  const total = Object.values(seconds).reduce((sum, step) => sum + step, 0);
  return `${total.toFixed(1)} s: ${Object.entries(seconds)
    .map(([step, time]) => `${step} ${time.toFixed(1)}`)
    .join(', ')}`;
}

function summary(result: PlanResult): string[] {
  const { mas, groups, bytes, lengthClasses } = result;
  return indent(
    aligned([
      ['MASs', `${formatCount(mas.length)}, and ${counted(result.maxSets, 'max set')}`],
      ...firstFew(mas.map(setText), 10).map((set) => ['', set]),
      ['Groups', `${formatCount(groups.kept)} kept of ${formatCount(groups.considered)}`],
      ['Rows', rowCounts(result.rows)],
      ['Added', addedByReason(result.added)],
      ['Size', `${formatBytes(bytes.source)} as text, ${formatBytes(bytes.stored)} encrypted`],
      ...lengthClasses.map(({ column, widths }) => [
        'Leak',
        `${column} has ${widths.length} length classes (${widths.join(', ')} bytes); --padding full gives one`,
      ]),
      ['Time', timing(result)],
    ]),
  );
}

export function planReport(result: PlanResult): string[] {
  return [`Plan for ${result.table}. Nothing was encrypted.`, ...summary(result)];
}

/** Connection strings may hold passwords, so the suggested commands do not repeat them. */
function nextSteps({ target }: EncryptResult, options: EncryptOptions): string[][] {
  const named = (flag: string, value: string | undefined): string =>
    value === undefined ? '' : ` ${flag} ${shellWord(value)}`;
  const elided = (flag: string, value: unknown): string => (value === undefined ? '' : ` ${flag} ...`);
  const source = elided('--source', options.source);
  const place = named('--target-schema', options.targetSchema) + named('--as', options.as);
  const key = named('--key-file', options.keyFile) + elided('--key-command', options.keyCommand);
  const common = shellWord(options.table) + source + elided('--target', options.target) + place + key;
  return [
    [`f2-pg verify ${common}`, '# check it'],
    [`f2-pg discover ${shellWord(target)}${elided('--db', options.target) || source}`, "# the provider's job"],
    [`f2-pg decrypt ${common} ${options.inPlace ? '--in-place' : '--into NEW_TABLE'}`, '# get it back'],
  ];
}

export function encryptReport(result: EncryptResult, options: EncryptOptions): string[] {
  return [
    `Encrypted ${result.table} ${options.inPlace ? 'in place' : `into ${result.target}`} at ${result.targetAddress} (run ${result.runId}).`,
    ...summary(result),
    ...(options.inPlace ? ['The write-ahead log, replicas and earlier backups still hold the plaintext.'] : []),
    'Next:',
    ...indent(aligned(nextSteps(result, options))),
  ];
}

export function decryptReport(result: DecryptResult): string[] {
  const { rows, target, restored } = result;
  return [
    `Restored ${counted(rows.source, 'row')} of ${target} ${restored === target ? 'in place' : `to ${restored}`}, leaving out ${counted(rows.added, 'added row')}.`,
    `  Time  ${timing(result)}`,
  ];
}

function syncLine({ table, target, mode, explanation, inserted, deleted }: SyncResult): string {
  if (mode === 'unchanged') return `${table} is unchanged: nothing was written to ${target}.`;
  const written = `${formatCount(inserted)} inserted and ${formatCount(deleted)} deleted in ${target}`;
  return mode === 'delta'
    ? `${table} changed: ${written}.`
    : `${table} was encrypted afresh, because ${explanation!}: ${written}.`;
}

export function syncReport(result: SyncResult): string[] {
  return [
    syncLine(result),
    ...indent(
      aligned([
        ['Rows', rowCounts(result.rows)],
        ['Time', timing(result)],
      ]),
    ),
  ];
}

export function runReport({ tables }: RunResult): string[] {
  const lines = tables.map((outcome) =>
    outcome.ok ? syncLine(outcome) : `${outcome.table} FAILED: ${outcome.error.message} [${outcome.error.code}]`,
  );
  return [...lines, `${tables.filter(({ ok }) => ok).length} of ${counted(tables.length, 'table')} up to date.`];
}

export function statusReport({ tables }: { tables: TableStatus[] }): string[] {
  if (tables.length === 0) return ['The ledger records no run.'];
  const ago = (seconds: number | null | undefined): string =>
    typeof seconds === 'number' ? `${age(seconds)} ago` : 'never';
  return aligned([
    ['table', 'stored as', 'last run', 'outcome', 'last success', 'rows'],
    ...tables.map(({ table, target, ageSeconds, outcome, errorCode, mode, successAgeSeconds, sourceRows }) => {
      const detail = errorCode ?? (outcome === 'succeeded' ? mode : undefined);
      return [
        table,
        target,
        ago(ageSeconds),
        detail ? `${outcome} (${detail})` : outcome,
        ago(successAgeSeconds),
        sourceRows?.toLocaleString('en-US') ?? '',
      ];
    }),
  ]);
}
