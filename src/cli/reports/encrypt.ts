import type { EncryptResult, OneOrSeveral, PlanResult, SeveralResults } from '../../index.js';
import { formatBytes, formatCount } from '../../core/limits.js';
import { aligned, counted, firstFew, indent, setText } from '../text.js';
import { addedByReason, rowCounts, timing } from './counts.js';
import { type HintFlags, nextSteps } from './next-steps.js';
import { isSeveral, listOf, oneOrSeveral, summaryTable } from './several.js';

function profileRows({ mas, maxSets, maxLhs }: PlanResult): string[][] {
  if (maxLhs !== null)
    return [['FDs', `exact up to ${counted(maxLhs, 'column')}, by ${counted(maxSets, 'witness set')}`]];
  return [
    ['MASs', `${formatCount(mas.length)}, and ${counted(maxSets, 'max set')}`],
    ...firstFew(mas.map(setText), 10).map((set) => ['', set]),
  ];
}

function summary(result: PlanResult): string[] {
  const { groups, bytes, lengthClasses } = result;
  return indent(
    aligned([
      ...profileRows(result),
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

function summaryOfSeveral(results: SeveralResults<PlanResult>): string[] {
  const leaks = results.tables.flatMap(({ table, lengthClasses }) =>
    lengthClasses.map(({ column }) => `${table}.${column}`),
  );
  return [
    ...summaryTable(results, {
      MASs: ({ mas, maxLhs }) => (maxLhs === null ? formatCount(mas.length) : `max-lhs ${maxLhs}`),
      groups: ({ groups }) => formatCount(groups.kept),
      encrypted: ({ bytes }) => formatBytes(bytes.stored),
    }),
    ...(leaks.length > 0 ? [`  Leak  length classes in ${leaks.join(', ')}; --padding full gives one`] : []),
  ];
}

export const planReport = oneOrSeveral<PlanResult>(
  (result) => [`Plan for ${result.table}. Nothing was encrypted.`, ...summary(result)],
  (results) => [
    `Plan for ${counted(results.tables.length, 'table')}. Nothing was encrypted.`,
    ...summaryOfSeveral(results),
  ],
);

export function encryptReport(result: OneOrSeveral<EncryptResult>, names: string[], flags: HintFlags): string[] {
  const tables = listOf(result);
  if (tables.length === 0) return ['Every table is encrypted already.'];
  const setAside = [...new Set(tables.flatMap((table) => table.setAside ?? []))];
  const { table, target, targetAddress, runId } = tables[0]!;
  const into = flags.inPlace ? ' in place' : isSeveral(result) ? '' : ` into ${target}`;
  return [
    isSeveral(result)
      ? `Encrypted ${counted(tables.length, 'table')}${into} at ${targetAddress}, in one commit.`
      : `Encrypted ${table}${into} at ${targetAddress} (run ${runId}).`,
    ...oneOrSeveral<PlanResult>(summary, summaryOfSeveral)(result),
    ...(setAside.length > 0 ? ['Set aside until decrypt --in-place:', ...indent(firstFew(setAside, 20))] : []),
    ...(flags.inPlace ? ['The write-ahead log, replicas and earlier backups still hold the plaintext.'] : []),
    ...nextSteps(target, names, flags),
  ];
}
