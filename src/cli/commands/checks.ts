import type { Command } from 'commander';
import { audit, type AuditOptions, EXIT_CODES, verify, type VerifyOptions } from '../../index.js';
import { type OutputFlags, perform } from '../action.js';
import { addCommand, COMMON } from '../flags.js';
import { writePage } from '../pages/review-page.js';
import { auditReport } from '../reports/audit.js';
import { verifyReport } from '../reports/verify.js';

export function addCheckCommands(program: Command): void {
  addCommand(
    program,
    'verify <table>',
    'check the stored table against its seals, the ledger and the source',
    [...COMMON, 'targetSchema', 'as', 'sampleRows', 'jobs'],
    ['verify orders --target "$TARGET_URL"', 'verify orders --claims their-fds.json'],
  )
    .option('--claims <file>', "also check a provider's discover --json")
    .option('--stored-only', 'do not compare with the source')
    .action(async (table: string, flags: VerifyOptions & OutputFlags) => {
      const { ok } = await perform(flags, (hooks) => verify({ ...flags, ...hooks, table }), verifyReport);
      if (!ok) process.exitCode = EXIT_CODES.mismatch;
    });

  addCommand(
    program,
    'audit <table>',
    'attack the stored table by frequency, and count its added rows',
    [...COMMON, 'targetSchema', 'as', 'jobs', 'html'],
    ['audit orders --target "$TARGET_URL"', 'audit orders --html review.html'],
  )
    .option('--alpha <number>', 'hold the table to this bound (default: the one it was encrypted with)')
    .action(async (table: string, flags: AuditOptions & OutputFlags & { html?: string }) => {
      const { ok } = await perform(
        flags,
        async (hooks) =>
          writePage(flags.html, await audit({ ...flags, ...hooks, table, review: flags.html !== undefined })),
        auditReport,
      );
      if (!ok) process.exitCode = EXIT_CODES.mismatch;
    });
}
