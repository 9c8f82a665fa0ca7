import type { Check, SeveralVerified, VerifyResult } from '../../index.js';
import { aligned, counted, firstFew, indent } from '../text.js';
import { claimLines } from './claims.js';
import { summaryTable } from './several.js';

const CHECK_NAMES: Record<Check, string> = {
  seals: 'every row is genuine, and none is missing',
  version: 'the ledger knows of no later version',
  source: 'the source has the same rows',
  dependencies: "the ciphertext has exactly the source's FDs and MASs",
  claims: 'the claimed FDs are right and complete',
};

function verifyLines({ ok, table, target, runId, checks, problems, claims, maxLhs }: VerifyResult): string[] {
  const bounded = maxLhs
    ? { dependencies: `the ciphertext has exactly the source's FDs and keys of up to ${counted(maxLhs, 'column')}` }
    : {};
  const subject = target === undefined ? table : `${target} (run ${runId!})`;
  const rows = Object.entries({ ...CHECK_NAMES, ...bounded }).map(([check, name]) => [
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

export function verifyReport(result: VerifyResult | SeveralVerified): string[] {
  if (!('tables' in result)) return verifyLines(result);
  const { tables, unstored, definitions, rehearsal } = result;
  const changes = Object.entries({ ...definitions }).flatMap(([how, labels]) =>
    labels.map((label) => `${how}: ${label}`),
  );
  return [
    `Verified: ${tables.filter(({ ok }) => ok).length} of ${counted(tables.length, 'table')}.`,
    ...summaryTable(result, { result: ({ problems }) => problems.map(({ code }) => code).join(', ') || 'ok' }),
    ...tables.flatMap(({ table, problems }) => problems.map(({ code, message }) => `${table}: ${message} [${code}]`)),
    ...unstored.map((table) => `${table} is new in the source, and NOT stored. Run f2-pg sync. [SOURCE_CHANGED]`),
    ...(changes.length > 0
      ? ['Definitions have changed at the source. Run f2-pg sync. [SOURCE_CHANGED]', ...indent(firstFew(changes, 50))]
      : []),
    ...(definitions && changes.length === 0 ? ["The stored definitions are the source's."] : []),
    ...(rehearsal?.ok ? ['The rehearsal passed: a restore gives back what was stored.'] : []),
    ...(rehearsal?.ok === false
      ? ['The rehearsal FAILED. [REHEARSAL_FAILED]', ...indent(firstFew(rehearsal.problems, 50))]
      : []),
  ];
}
