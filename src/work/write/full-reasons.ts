// When a sync cannot build on what is stored.
import { isStoredAlike } from '../../core/format/manifest/as-stored.js';
import { hasCode } from '../../core/errors.js';
import type { Manifest } from '../../core/format/manifest/manifest-schema.js';
import { storedRowCount } from '../../core/format/manifest/manifest.js';
import type { StoredSettings } from '../../core/format/manifest/settings-schema.js';
import type { Job } from '../../db/job/job.js';
import { checkIndexes } from '../../db/provider/lookup-index/read-index.js';
import { nearSampleProblem } from '../../db/provider/near-sample.js';
import { hasStoredColumns } from '../../db/source/open-table.js';
import { checkColumns, checkCopy, type OpenStored } from '../read/open-stored.js';
import { surveyDamage } from '../read/salvage.js';
import type { Run } from './publication.js';

export const REASONS_FOR_FULL = {
  'first-run': 'there is no stored version to build on',
  'old-format': 'it was stored in an earlier format',
  'rotated-key': 'its data key is from before the key was rotated',
  damaged: 'the stored table was damaged',
  'outdated-version': 'the provider serves an older version than the ledger records',
  'changed-settings': 'the settings differ from the stored ones',
  'changed-columns': 'the column list has changed',
  resumed: 'a run that was cut off had begun to store it afresh',
  reshuffled: '--reshuffle asked for it',
  'kept-groups': 'its settings keep groups, and only --split all allows sending a difference',
  'changed-constants': 'a column became or stopped being constant, or its constant changed',
  'outgrown-padding': "a value has outgrown its column's padding",
  'outgrown-exactness': 'it now has too many FDs to keep them all',
};

export type FullReason = keyof typeof REASONS_FOR_FULL;

/** The settings that the stored cells depend on. What the exclusions match shows in the rows. */
function forCells(settings: StoredSettings): unknown {
  const unset = undefined;
  return { ...settings, index: unset, indexKeys: unset, reviseFds: unset, nearFds: unset, exclusions: unset };
}

export function whyNotComparable(run: Run, { manifest, sealed, isCopy }: OpenStored): FullReason | undefined {
  if (sealed.format === 1) return 'old-format';
  if (manifest.rotated) return 'rotated-key';
  if (isCopy) return 'damaged';
  if (run.isOutdated) return 'outdated-version';
  if (!isStoredAlike(forCells(run.settings), forCells(manifest.settings))) return 'changed-settings';
  if (!hasStoredColumns(run.table, manifest)) return 'changed-columns';
  return run.reshuffle ? 'reshuffled' : undefined;
}

/** Whether the manifest is out of date in what a delta can change beside the rows, such as the indexes. */
export function needsAmending({ settings, indexed }: Run, manifest: Manifest): boolean {
  const own = (given: StoredSettings): unknown => ({ ...given, exclusions: undefined });
  const storedIndexes = manifest.indexes?.map(({ column, kind }) => ({ column, kind })) ?? [];
  if (!!settings.nearFds !== (manifest.nearSample !== undefined)) return true;
  return !isStoredAlike([own(settings), indexed], [own(manifest.settings), storedIndexes]);
}

/** The rows are read to their end, so the transaction goes on whatever they hold. */
export async function isDamaged(job: Job, stored: OpenStored, threads: number): Promise<boolean> {
  try {
    checkColumns(stored.table, stored.manifest);
    await checkCopy(stored);
    await checkIndexes(stored);
  } catch (error) {
    if (hasCode(error, 'TAMPERED')) return true;
    throw error;
  }
  if (await nearSampleProblem(stored.session, stored.table, stored.manifest)) return true;
  const { problems } = await job.step('check', storedRowCount(stored), () => surveyDamage(job, stored, threads));
  return problems.length > 0;
}

/** Whether the search for all FDs has failed on much the same table, so that a full sync need not wait for it to fail again. */
export function hasFailedExactSearch({ settings, table, previous }: Run, rowCount: number): boolean {
  const old = previous?.manifest;
  if (old?.maxLhs === undefined || typeof old.settings.maxLhs === 'number') return false;
  const names = new Set(table.profiled.map((index) => table.source.columns[index]!.name));
  return (
    (['maxLhs', 'maxOverhead', 'where'] as const).every((name) => settings[name] === old.settings[name]) &&
    old.profiled.every((index) => names.has(old.columns[index]!.name)) &&
    rowCount > old.rows.source / 2
  );
}
