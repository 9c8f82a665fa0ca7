import type { EncryptOptions, EncryptResult, PlanResult } from '../../index.js';
import { formatBytes, formatCount } from '../../limits.js';
import { aligned, counted, firstFew, indent, setText, shellWord } from '../text.js';
import { addedByReason, rowCounts, timing } from './counts.js';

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
