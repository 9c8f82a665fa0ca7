import { F2Error, invalidOption, refused } from '../../core/errors.js';
import { consultLedger, pinRoots, settleRuns } from '../../db/ledger/consult.js';
import { isRecordName } from '../../core/format/manifest/schema-record.js';
import { displayName } from '../../db/postgres/sql.js';
import { type RotatedStore, rotateStore } from '../../work/write/rotation.js';
import { runJob } from '../../db/job/job.js';
import { loadKey } from '../../db/job/load-key.js';
import type { JobOptions, KeyOptions } from '../../db/job/options.js';
import { targetSchemaOf } from '../../db/provider/target-name.js';
import { commitWork } from '../../db/postgres/transaction.js';
import { listStoringSchemas, mayReadStore } from '../../db/provider/manifest-store.js';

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

/** Seals the tables' manifests, and those of kept versions, under a new master key, all in one transaction. No cell is encrypted anew until the next run. */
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
    const stores: RotatedStore[] = [];
    for (const schema of only === undefined ? await listStoringSchemas(session) : [only]) {
      if (only !== undefined || (await mayReadStore(session, schema)))
        stores.push(await rotateStore(job, session, schema, oldKey, newKey));
      else job.warn(`The role cannot read the manifests in the schema "${schema}", so its tables keep their keys.`);
    }
    const outcomes = stores.flatMap((store) => store.outcomes);
    if (outcomes.length === 0)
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
    for (const [table, rotation] of outcomes) {
      const isListed = rotation !== 'foreign' && (rotation === 'skipped' || !isRecordName(table.name));
      if (isListed) result[rotation].push(displayName(table));
    }
    if (result.rotated.length + result.unchanged.length === 0) {
      throw new F2Error(
        'key',
        'KEY_WRONG',
        `No table in ${session.address} is encrypted under the key given.`,
        'Give the current key as --key-file.',
      );
    }
    if (result.skipped.length > 0) job.warn(`Under another key, and left alone: ${result.skipped.join(', ')}.`);
    await commitWork(session);
    await pinRoots(
      job,
      stores.flatMap(({ root }) => root ?? []),
    );
    return result;
  });
}
