import { F2Error, invalidOption, refused } from '../errors.js';
import { consultLedger, settleRuns } from '../ledger/consult.js';
import { openManifest } from '../manifest/manifest.js';
import type { MasterKey } from '../manifest/master-key.js';
import { isDenied } from '../postgres/server-errors.js';
import type { Session } from '../postgres/session.js';
import { displayName, type TableName } from '../postgres/sql.js';
import { inSavepoint } from '../postgres/transaction.js';
import { type Job, runJob } from '../runtime/job.js';
import { loadKey } from '../runtime/load-key.js';
import type { JobOptions, KeyOptions } from '../runtime/options.js';
import { listManifestNames, listStores, readManifest, writeWrappedKey } from '../store/manifest-store.js';
import { claimTable } from '../store/stored-table.js';
import { targetSchemaOf } from '../store/target-name.js';

export interface RotateKeyOptions extends JobOptions, KeyOptions {
  /** Give one of these three. */
  newKey?: string;
  newKeyFile?: string;
  newKeyCommand?: string;
  /** The default is every schema of the target database that holds encrypted tables. */
  targetSchema?: string;
}

export interface RotateKeyResult {
  keyId: string;
  rotated: string[];
  /** Already under the new key. */
  unchanged: string[];
  /** Under some third key. */
  skipped: string[];
  warnings: string[];
}

async function listTables(job: Job, session: Session, only: string | undefined): Promise<TableName[]> {
  const tables: TableName[] = [];
  for (const schema of only === undefined ? await listStores(session) : [only]) {
    try {
      const names = await inSavepoint(session, true, () => listManifestNames(session, schema));
      tables.push(...names.map((name) => ({ schema, name })));
    } catch (error) {
      if (!isDenied(error) || only !== undefined) throw error;
      job.warn(`The role cannot read the manifests in the schema "${schema}", so its tables keep their keys.`);
    }
  }
  return tables;
}

async function rotate(
  session: Session,
  table: TableName,
  oldKey: MasterKey,
  newKey: MasterKey,
): Promise<'rotated' | 'unchanged' | 'skipped'> {
  // A run that began under the old key would otherwise commit over the new wrapping.
  await claimTable(session, table);
  const sealed = await readManifest(session, table);
  for (const key of sealed ? [oldKey, newKey] : []) {
    try {
      const { dataKey } = openManifest(sealed!, key, displayName(table));
      if (key === newKey) return 'unchanged';
      await writeWrappedKey(session, table, newKey.id, newKey.wrap(dataKey));
      return 'rotated';
    } catch (error) {
      if (!(error instanceof F2Error && error.code === 'KEY_WRONG')) throw error;
    }
  }
  return 'skipped';
}

/** Wraps the tables' data keys under a new master key, all in one transaction. No row is rewritten. */
export function rotateKey(options: RotateKeyOptions): Promise<RotateKeyResult> {
  return runJob(options, async (job) => {
    const { newKey: key, newKeyFile: keyFile, newKeyCommand: keyCommand } = options;
    if ((key ?? keyFile ?? keyCommand) === undefined) {
      throw invalidOption(
        'No new key is given.',
        'Make one with f2-pg keygen --key-file PATH, and give it as --new-key-file.',
      );
    }
    const only = options.targetSchema === undefined ? undefined : targetSchemaOf(options);
    const [oldKey, newKey] = [await loadKey(job, options), await loadKey(job, { key, keyFile, keyCommand })];
    if (oldKey.id.equals(newKey.id))
      throw invalidOption('The new key is the old one.', 'Make another with f2-pg keygen.');

    const session = await job.connect('target');
    await job.begin(session, 'write');
    await consultLedger(job, (ledger) => settleRuns(ledger, session));
    const tables = await listTables(job, session, only);
    if (tables.length === 0)
      throw refused(
        'NOT_ENCRYPTED',
        `${session.address} holds no encrypted table.`,
        'Check --target and --target-schema.',
      );
    const result: RotateKeyResult = {
      keyId: newKey.id.toString('hex'),
      rotated: [],
      unchanged: [],
      skipped: [],
      warnings: job.report.warnings,
    };
    for (const table of tables) result[await rotate(session, table, oldKey, newKey)].push(displayName(table));
    if (result.skipped.length === tables.length) {
      throw new F2Error(
        'key',
        'KEY_WRONG',
        `No table in ${session.address} is encrypted under the key given.`,
        'Give the current key as --key-file.',
      );
    }
    if (result.skipped.length > 0) job.warn(`Under another key, and left alone: ${result.skipped.join(', ')}.`);
    session.ignoreAbort();
    await session.commit();
    return result;
  });
}
