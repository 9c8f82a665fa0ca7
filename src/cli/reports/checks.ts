import type {
  AuditResult,
  Check,
  ClaimsCheck,
  ColumnAudit,
  DiscoverResult,
  Normalization,
  VerifyResult,
} from '../../index.js';
import { aligned, counted, fdText, firstFew, indent, percent, setText } from '../text.js';
import { addedByReason, rowCounts } from './runs.js';

function normalizationLines({ bcnfViolations, relations, ddl }: Normalization): string[] {
  return [
    '',
    bcnfViolations.length === 0 ? 'No FD breaks BCNF.' : `BCNF is broken by ${counted(bcnfViolations.length, 'FD')}:`,
    ...indent(bcnfViolations.map(fdText)),
    '',
    `-- A lossless 3NF decomposition that keeps every FD, in ${counted(relations.length, 'table')}:`,
    ddl,
  ];
}

export function discoverReport({ table, rows, fds, keys, normalization }: DiscoverResult): string[] {
  return [
    `${table} has ${counted(rows, 'row')}, ${counted(fds.length, 'minimal FD')} and ${counted(keys.length, 'minimal key')}.`,
    ...(fds.length > 0 ? ['FDs:', ...indent(fds.map(fdText))] : []),
    ...(keys.length > 0 ? ['Keys:', ...indent(keys.map(setText))] : []),
    ...(normalization ? normalizationLines(normalization) : []),
  ];
}

const CHECK_NAMES: Record<Check, string> = {
  seals: 'every row is genuine, and none is missing',
  version: 'the ledger knows of no later version',
  source: 'the source has the same rows',
  dependencies: "the ciphertext has exactly the source's FDs and MASs",
  claims: 'the claimed FDs are right and complete',
};

function claimLines(claims: ClaimsCheck): string[] {
  const lists = {
    'False FDs': claims.false.map(fdText),
    'Missing FDs': claims.missing.map(fdText),
    'False keys': claims.falseKeys.map(setText),
    'Missing keys': claims.missingKeys.map(setText),
    'Names that are no column of the table': claims.unknownColumns.map((name) => JSON.stringify(name)),
  };
  return Object.entries(lists).flatMap(([title, lines]) =>
    lines.length > 0 ? [`${title}:`, ...indent(firstFew(lines, 100))] : [],
  );
}

export function verifyReport({ ok, target, runId, checks, problems, claims }: VerifyResult): string[] {
  const subject = target === undefined ? 'The stored table' : `${target} (run ${runId!})`;
  const rows = Object.entries(CHECK_NAMES).map(([check, name]) => [
    checks[check as Check].replace('failed', 'FAILED'),
    name,
  ]);
  return [
    `${subject} ${ok ? 'is verified' : 'does NOT verify'}.`,
    ...indent(aligned(rows)),
    ...problems.map(({ code, message }) => `${message} [${code}]`),
    ...(claims ? claimLines(claims) : []),
  ];
}

export const GAME_HEADINGS = [
  'column',
  'best guess: repeated',
  'once',
  'alpha',
  'blind guess',
  'deterministic',
  'cells recovered',
  'deterministic',
  'result',
];

export function gameRow(column: ColumnAudit, alpha: number): string[] {
  const { name, constant, ok, repeatedGuess, onceGuess, blindGuess, recovered, deterministic } = column;
  const shares = [
    repeatedGuess,
    onceGuess,
    alpha,
    blindGuess,
    deterministic.bestGuess,
    recovered,
    deterministic.recovered,
  ];
  return [
    name,
    ...shares.map((share) => (constant ? '-' : percent(share))),
    constant ? 'constant' : ok ? 'ok' : 'FAILS',
  ];
}

export function auditReport({ ok, target, runId, alpha, rows, added, columns, leaks }: AuditResult): string[] {
  return [
    `${target} (run ${runId}) ${ok ? 'hides its frequencies as promised' : 'does NOT hide its frequencies as promised'}.`,
    ...indent(
      aligned([
        ['Rows', rowCounts(rows)],
        ['Added', addedByReason(added)],
      ]),
    ),
    '',
    ...aligned([GAME_HEADINGS, ...columns.map((column) => gameRow(column, alpha))]),
    '',
    'A repeated ciphertext may be guessed at alpha, and one that occurs once at alpha or the blind guess.',
    'Each "deterministic" is the same attack on deterministic encryption.',
    '',
    'The provider still learns:',
    ...leaks.map((leak) => `  - ${leak}`),
  ];
}
