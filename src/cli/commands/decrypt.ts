import type { Command } from 'commander';
import { invalidOption } from '../../core/errors.js';
import { decrypt, type DecryptOptions, EXIT_CODES, type ForSeveral } from '../../index.js';
import { storedDefinitions } from '../../api/commands/decrypt.js';
import type { Remains } from '../../work/read/result.js';
import { type OutputFlags, perform } from '../action.js';
import { addCommand, COMMON, tablesOf } from '../flags.js';
import { writeLeftOut } from '../left-out-script.js';
import { decryptReport } from '../reports/decrypt.js';
import { listOf } from '../reports/several.js';

async function printDefinitions(names: string[], flags: ForSeveral<DecryptOptions> & OutputFlags): Promise<void> {
  if ([flags.into, flags.output, flags.inPlace, flags.create, flags.createRoles].some((flag) => flag !== undefined))
    throw invalidOption(
      '--print-sql writes to standard output, and restores nothing.',
      'Leave out the place for the rows.',
    );
  const { sql } = await perform(
    flags,
    (hooks) => storedDefinitions({ ...flags, ...hooks, ...tablesOf(names) }),
    () => [],
  );
  if (!flags.json) process.stdout.write(sql);
}

export function addDecryptCommand(program: Command): void {
  addCommand(
    program,
    'decrypt [tables...]',
    "give back tables' rows",
    ['tables', ...COMMON, 'excludeTableData', 'targetSchema', 'as', 'asOf', 'jobs'],
    [
      'decrypt orders --into orders_back',
      'decrypt orders --output orders.csv --target "$TARGET_URL"',
      'decrypt orders --in-place',
      'decrypt orders --restore --as-of 12 --target "$TARGET_URL"',
      'decrypt --all-schemas --restore --create --source dbname=rebuilt --target "$TARGET_URL"',
    ],
  )
    .option('--into <table>', 'a new table in the source database; for several, the schema to create them in')
    .option('--output <file>', 'a new CSV file, or - for standard output; for several, a folder')
    .option('--in-place', 'put back tables that were encrypted in place')
    .option(
      '--restore',
      'rebuild schemas or tables with their definitions in the source database; nothing is overwritten',
    )
    .option('--create', 'with --restore: create the source database, with its stored encoding and locale')
    .option('--create-roles', 'with --restore: create the missing roles, without passwords')
    .option('--strict', 'with --restore: restore nothing, and exit 1, if anything would be left out')
    .option('--print-sql', 'print the stored definitions as SQL, and restore nothing')
    .option('--salvage', 'restore the intact rows of a damaged table, and exit 1 if anything was wrong')
    .option('--with-row-id', 'add the column _f2_row')
    .option('--yes', 'accepted for symmetry with encrypt; decrypt never asks')
    .action(async (names: string[], flags: ForSeveral<DecryptOptions> & OutputFlags & { printSql?: boolean }) => {
      if (flags.printSql) return printDefinitions(names, flags);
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
            : [
                ...decryptReport(restored),
                ...(flags.restore ? writeLeftOut(restored as typeof restored & Remains) : []),
              ],
      );
      if (listOf(result).some(({ ok }) => ok === false)) process.exitCode = EXIT_CODES.mismatch;
    });
}
