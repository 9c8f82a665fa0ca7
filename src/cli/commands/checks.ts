import type { Command } from 'commander';
import {
  audit,
  type AuditOptions,
  discover,
  type DiscoverOptions,
  EXIT_CODES,
  verify,
  type VerifyOptions,
} from '../../index.js';
import { type OutputFlags, perform } from '../action.js';
import { addCommand, COMMON, tolerate } from '../flags.js';
import { auditReport, discoverReport, verifyReport } from '../reports/checks.js';
import { writePage } from '../reports/page.js';

export function addCheckCommands(program: Command): void {
  const discoverCommand = addCommand(
    program,
    'discover <table>',
    'list the minimal FDs and keys of any table; needs no key',
    ['source', 'lockTimeout', 'json', 'quiet', 'selection', 'engine', 'sampleRows', 'jobs'],
    ['discover orders', 'discover f2_encrypted.orders --db "$TARGET_URL" --normalize'],
  );
  tolerate(discoverCommand, 'target', 'key')
    .option('--db <url>', "a provider's database, which is not sent the owner's credentials (default: the source)")
    .option('--normalize', 'also list the FDs that break BCNF, and a 3NF decomposition as DDL')
    .action(async (table: string, flags: DiscoverOptions & OutputFlags & { target?: string }) => {
      await perform(
        flags,
        (hooks) => discover({ ...flags, ...hooks, table, db: flags.db ?? flags.target }),
        discoverReport,
      );
    });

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
