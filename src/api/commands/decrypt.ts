import type { Writable } from 'node:stream';
import { invalidOption } from '../../core/errors.js';
import { decryptInPlace } from '../../work/in-place/decrypt-in-place.js';
import { checkInPlaceOptions } from '../../work/in-place/encrypt-in-place.js';
import { intoTables, toCsv } from '../../work/restore/copy-out.js';
import { restoreDatabase, withoutPgDump } from '../../work/restore/database/restore-database.js';
import { chooseObjects } from '../../work/restore/database/choose-objects.js';
import { definitionsAsSql } from '../../work/restore/definitions-only.js';
import { runJob } from '../../db/job/job.js';
import { loadKey } from '../../db/job/load-key.js';
import type {
  AsOfOptions,
  EngineOptions,
  ForSeveral,
  JobOptions,
  JobReport,
  KeyOptions,
  OneOrSeveral,
  SeveralResults,
  TableOptions,
} from '../../db/job/options.js';
import { engineSettings } from '../../db/job/settings.js';
import { resultsOf, tableChoice, type TableChoice } from '../../db/job/table-choice.js';
import { namingOf } from '../../db/provider/target-name.js';
import type { DecryptResult, Remains, RestoreResult } from '../../work/read/result.js';
import { StoredSet } from '../../work/read/stored-set.js';

/** Give exactly one of `into`, `output`, `inPlace` and `restore`. */
export interface DecryptOptions extends JobOptions, TableOptions, KeyOptions, AsOfOptions, Pick<EngineOptions, 'jobs'> {
  /** A new table in the source database. For several tables, the schema to create them in. */
  into?: string;
  /** A new CSV file, or a stream, which is left open. For several tables, the folder for their files. */
  output?: string | Writable;
  /** Put back a table that was encrypted in place. */
  inPlace?: boolean;
  /** Rebuild the schemas or the tables in the source database, under their own names and with their definitions. */
  restore?: boolean;
  /** With `restore`: first create the source database, with its stored encoding, locale and owner. */
  create?: boolean;
  /** With `restore`: create the stored roles that the server lacks, without passwords. */
  createRoles?: boolean;
  /** With `restore`: restore nothing, and fail with RESTORE_INCOMPLETE, if anything would be left out. */
  strict?: boolean;
  /** Add the column `_f2_row`. */
  withRowId?: boolean;
  /** Restore the rows that are intact, even if others are not. The result then says what was lost. */
  salvage?: boolean;
}

function checkPlace(options: Omit<DecryptOptions, 'table'>, { several, scope }: TableChoice): void {
  const { into, output, inPlace, restore, withRowId, salvage } = options;
  if ([into !== undefined, output !== undefined, inPlace, restore].filter(Boolean).length !== 1) {
    throw invalidOption(
      'decrypt needs exactly one place for the rows.',
      'Give --into NEW_TABLE, --output FILE.csv, --in-place or --restore.',
    );
  }
  if (!restore && [options.create, options.createRoles, options.strict, scope?.excludedData].some(Boolean))
    throw invalidOption(
      '--create, --create-roles, --strict and --exclude-table-data are for --restore.',
      'Add it, or leave them out.',
    );
  if (inPlace && options.asOf !== undefined)
    throw invalidOption('A table in place has no earlier versions.', 'Leave out --as-of.');
  if (inPlace) checkInPlaceOptions(options);
  if ((into ?? output) === undefined && (withRowId || salvage))
    throw invalidOption(
      '--with-row-id and --salvage give other rows than the table had.',
      'Use them with --into or --output.',
    );
  if (several && typeof output === 'object')
    throw invalidOption('Several tables cannot share one stream.', 'Give --output a folder.');
}

/** Gives back the source's rows, in their order. Without `salvage`, nothing is restored unless every row is there and genuine. */
export function decrypt(options: DecryptOptions & { restore: true }): Promise<DecryptResult & Remains>;
export function decrypt(options: DecryptOptions): Promise<DecryptResult>;
export function decrypt(options: ForSeveral<DecryptOptions> & { restore: true }): Promise<RestoreResult>;
export function decrypt(options: ForSeveral<DecryptOptions>): Promise<SeveralResults<DecryptResult>>;
export function decrypt(options: DecryptOptions | ForSeveral<DecryptOptions>): Promise<OneOrSeveral<DecryptResult>>;
export function decrypt(options: DecryptOptions | ForSeveral<DecryptOptions>): Promise<OneOrSeveral<DecryptResult>> {
  // A database that is yet to be made holds no ledger.
  return runJob({ ...options, ledger: options.ledger ?? (options.create ? false : undefined) }, async (job) => {
    const { into, output, withRowId = false, salvage = false } = options;
    const [choice, naming] = [tableChoice(options), namingOf(options)];
    checkPlace(options, choice);
    const how = { threads: engineSettings(options).jobs, withRowId, salvage };
    const key = await loadKey(job, options);
    if (options.inPlace) return resultsOf(job, choice, await decryptInPlace(job, choice, key, how.threads));

    const set = await StoredSet.open(job, choice, naming, key, { asOf: options.asOf, isLenient: salvage });
    if (options.restore) {
      const { tables, leftOut, searchPath } = await restoreDatabase(job, set, { ...options, threads: how.threads });
      return { ...resultsOf(job, choice, tables), leftOut, searchPath, ...job.report };
    }
    const results =
      into === undefined ? toCsv(set, output!, choice.several, how) : intoTables(job, set, into, choice.several, how);
    return resultsOf(job, choice, await results);
  });
}

export type DefinitionsOptions = JobOptions & TableOptions & KeyOptions & AsOfOptions;

export interface DefinitionsResult extends JobReport {
  /** A script for psql. */
  sql: string;
}

/** What `restore` would make for these schemas or tables, as SQL. It changes nothing. */
export function storedDefinitions(
  options: DefinitionsOptions | ForSeveral<DefinitionsOptions>,
): Promise<DefinitionsResult> {
  return runJob(options, async (job) => {
    const [choice, naming] = [tableChoice(options), namingOf(options)];
    const set = await StoredSet.open(job, choice, naming, await loadKey(job, options), { asOf: options.asOf });
    const { definition } = await chooseObjects(job, set);
    for (const warning of withoutPgDump(definition)) job.warn(warning);
    return { sql: await definitionsAsSql(definition), ...job.report };
  });
}
