import type { Check, VerifyResult } from '../../index.js';
import { aligned, indent } from '../text.js';
import { claimLines } from './claims.js';

const CHECK_NAMES: Record<Check, string> = {
  seals: 'every row is genuine, and none is missing',
  version: 'the ledger knows of no later version',
  source: 'the source has the same rows',
  dependencies: "the ciphertext has exactly the source's FDs and MASs",
  claims: 'the claimed FDs are right and complete',
};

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
