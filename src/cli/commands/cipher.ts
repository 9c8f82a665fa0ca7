import type { Command } from 'commander';
import { invalidOption } from '../../errors.js';
import {
  decrypt,
  type DecryptOptions,
  encrypt,
  type EncryptOptions,
  plan,
  type PlanOptions,
  sync,
  type SyncOptions,
} from '../../index.js';
import { type OutputFlags, perform } from '../action.js';
import { confirm } from '../confirm.js';
import { addCommand, COMMON, tolerate } from '../flags.js';
import { writePage } from '../pages/review-page.js';
import { decryptReport } from '../reports/decrypt.js';
import { encryptReport, planReport } from '../reports/encrypt.js';
import { syncReport } from '../reports/sync.js';

const TUNING = ['scheme', 'selection', 'engine', 'sampleRows', 'jobs'] as const;
const WRITING = [...COMMON, 'targetSchema', 'as', 'replace', ...TUNING] as const;

export function addCipherCommands(program: Command): void {
  const planCommand = addCommand(
    program,
    'plan <table>',
    'show what encrypting would add; needs no key and changes no database',
    ['source', 'lockTimeout', 'json', 'quiet', ...TUNING, 'html'],
    ['plan orders', 'plan orders --alpha 0.1 --max-overhead none --html review.html'],
  );
  tolerate(planCommand, 'target', 'key', 'ledger', 'noLedger', 'targetSchema', 'as').action(
    async (table: string, flags: PlanOptions & OutputFlags & { html?: string }) => {
      await perform(
        flags,
        async (hooks) =>
          writePage(flags.html, await plan({ ...flags, ...hooks, table, review: flags.html !== undefined })),
        planReport,
      );
    },
  );

  addCommand(
    program,
    'encrypt <table>',
    'encrypt a table, and replace its stored version',
    [...WRITING],
    [
      'encrypt orders',
      `encrypt 'sales."Order Lines"' --target "$TARGET_URL" --split all --exclude notes`,
      'encrypt orders --in-place',
    ],
  )
    .option('--in-place', 'replace the source table itself by its ciphertext')
    .option('--yes', 'do not ask before --in-place')
    .action(async (table: string, flags: EncryptOptions & OutputFlags & { yes?: boolean }) => {
      if (flags.inPlace && !flags.yes)
        await confirm(`This replaces ${table} by its ciphertext, and only the key can bring it back. Go on?`);
      await perform(
        flags,
        (hooks) => encrypt({ ...flags, ...hooks, table }),
        (result) => encryptReport(result, { ...flags, table }),
      );
    });

  addCommand(
    program,
    'sync <table>',
    'bring the stored table up to date, keeping its settings',
    [...WRITING],
    ['sync orders --target "$TARGET_URL"'],
  ).action(async (table: string, flags: SyncOptions & OutputFlags) => {
    await perform(flags, (hooks) => sync({ ...flags, ...hooks, table }), syncReport);
  });

  addCommand(
    program,
    'decrypt <table>',
    "give back a table's rows",
    [...COMMON, 'targetSchema', 'as', 'jobs'],
    [
      'decrypt orders --into orders_back',
      'decrypt orders --output orders.csv --target "$TARGET_URL"',
      'decrypt orders --in-place',
    ],
  )
    .option('--into <table>', 'a new table in the source database')
    .option('--output <file>', 'a new CSV file, or - for standard output')
    .option('--in-place', 'put back a table that was encrypted in place')
    .option('--with-row-id', 'add the column _f2_row')
    .option('--yes', 'accepted for symmetry with encrypt; decrypt never asks')
    .action(async (table: string, flags: DecryptOptions & OutputFlags) => {
      const toStdout = flags.output === '-';
      if (toStdout && flags.json)
        throw invalidOption('--json and --output - would share standard output.', 'Write the rows to a file.');
      const output = toStdout ? process.stdout : flags.output;
      await perform(
        flags,
        (hooks) => decrypt({ ...flags, ...hooks, table, output }),
        toStdout ? () => [] : decryptReport,
      );
    });
}
