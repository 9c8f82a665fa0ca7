import type { Command } from 'commander';
import { invalidOption } from '../../core/errors.js';
import { decrypt, type DecryptOptions, EXIT_CODES, type ForSeveral } from '../../index.js';
import type { RestoreResult } from '../../work/read/result.js';
import { type OutputFlags, perform } from '../action.js';
import { addCommand, COMMON, tablesOf } from '../flags.js';
import { writeLeftOut } from '../left-out-script.js';
import { decryptReport } from '../reports/decrypt.js';
import { listOf } from '../reports/several.js';

export function addDecryptCommand(program: Command): void {
  addCommand(
    program,
    'decrypt [tables...]',
    "give back tables' rows",
    ['tables', ...COMMON, 'targetSchema', 'as', 'jobs'],
    [
      'decrypt orders --into orders_back',
      'decrypt orders --output orders.csv --target "$TARGET_URL"',
      'decrypt orders --in-place',
      'decrypt --all-schemas --restore --source dbname=empty --target "$TARGET_URL"',
    ],
  )
    .option('--into <table>', 'a new table in the source database; for several, the schema to create them in')
    .option('--output <file>', 'a new CSV file, or - for standard output; for several, a folder')
    .option('--in-place', 'put back tables that were encrypted in place')
    .option('--restore', 'rebuild whole schemas with their definitions in the source database, which must lack them')
    .option('--salvage', 'restore the intact rows of a damaged table, and exit 1 if anything was wrong')
    .option('--with-row-id', 'add the column _f2_row')
    .option('--yes', 'accepted for symmetry with encrypt; decrypt never asks')
    .action(async (names: string[], flags: ForSeveral<DecryptOptions> & OutputFlags) => {
      const toStdout = flags.output === '-';
      if (toStdout && flags.json)
        throw invalidOption('--json and --output - would share standard output.', 'Write the rows to a file.');
      const output = toStdout ? process.stdout : flags.output;
      const result = await perform(
        flags,
        (hooks) => decrypt({ ...flags, ...hooks, ...tablesOf(names), output }),
        (restored) =>
          toStdout
            ? []
            : [...decryptReport(restored), ...(flags.restore ? writeLeftOut(restored as RestoreResult) : [])],
      );
      if (listOf(result).some(({ ok }) => ok === false)) process.exitCode = EXIT_CODES.mismatch;
    });
}
