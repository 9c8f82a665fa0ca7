import type { Command } from 'commander';
import { audit, type AuditOptions, EXIT_CODES, type ForSeveral, verify, type VerifyOptions } from '../../index.js';
import { type OutputFlags, perform } from '../action.js';
import { addCommand, COMMON, tablesOf } from '../flags.js';
import { writePages } from '../pages/write-pages.js';
import { auditSummary } from '../reports/audit-summary.js';
import { auditReport } from '../reports/audit.js';
import { listOf, oneOrSeveral } from '../reports/several.js';
import { verifyReport } from '../reports/verify.js';

export function addCheckCommands(program: Command): void {
  addCommand(
    program,
    'verify [tables...]',
    'check stored tables against their seals, the ledger and the source',
    ['tables', ...COMMON, 'targetSchema', 'as', 'asOf', 'pgDump', 'sampleRows', 'jobs'],
    [
      'verify --all-schemas --rehearse --target "$TARGET_URL"',
      'verify orders --target "$TARGET_URL"',
      'verify orders --claims their-fds.json',
    ],
  )
    .option('--claims <file>', "also check a provider's discover --json")
    .option('--stored-only', 'do not compare with the source')
    .option(
      '--rehearse',
      "with whole schemas, also restore into a scratch database on the source's server, compare it, and drop it",
    )
    .option('--rehearse-on <url>', 'rehearse on the server of this database instead; it sees the plaintext')
    .action(async (names: string[], flags: ForSeveral<VerifyOptions> & OutputFlags) => {
      const { ok } = await perform(flags, (hooks) => verify({ ...flags, ...hooks, ...tablesOf(names) }), verifyReport);
      if (!ok) process.exitCode = EXIT_CODES.mismatch;
    });

  addCommand(
    program,
    'audit [tables...]',
    'attack stored tables by frequency and pattern, and count their added rows',
    ['tables', ...COMMON, 'targetSchema', 'as', 'jobs', 'html'],
    ['audit orders --target "$TARGET_URL"', 'audit orders --html review.html'],
  )
    .option('--alpha <number>', 'hold the table to this bound (default: the one it was encrypted with)')
    .action(async (names: string[], flags: ForSeveral<AuditOptions> & OutputFlags & { html?: string }) => {
      const options = { ...flags, ...tablesOf(names), review: flags.html !== undefined };
      const result = await perform(
        flags,
        async (hooks) => writePages(flags.html, await audit({ ...options, ...hooks })),
        oneOrSeveral(auditReport, auditSummary),
      );
      if (!listOf(result).every(({ ok }) => ok)) process.exitCode = EXIT_CODES.mismatch;
    });
}
