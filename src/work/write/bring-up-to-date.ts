import { isDeepStrictEqual } from 'node:util';
import { type F2Error, hasCode, tampered } from '../../core/errors.js';
import { checkIndexes } from '../../db/provider/lookup-index/read-index.js';
import type { Manifest } from '../../core/format/manifest/manifest-schema.js';
import type { StoredColumn } from '../../core/format/manifest/layout-schema.js';
import { keepsNoGroups, sealManifest, storedRowCount } from '../../core/format/manifest/manifest.js';
import { displayName } from '../../db/postgres/sql.js';
import { hasOutgrownExact, profileCheaply, type Scanned, unlessTooMany } from '../plan/choose-bound.js';
import { prepare } from '../plan/prepare.js';
import { type Scan, scanTable } from '../plan/scan.js';
import { storedColumns } from '../plan/stored-columns.js';
import { fitsLayout } from '../plan/tail.js';
import { allOf } from '../../core/fds/proving/all-of.js';
import type { Profiled } from '../../core/fds/proving/engines.js';
import type { Job } from '../../db/job/job.js';
import type { EngineSettings } from '../../db/job/settings.js';
import { hasStoredColumns } from '../../db/source/open-table.js';
import { takeCensus } from '../../db/provider/delta-rows.js';
import { writeCopy } from '../../db/provider/manifest-copy.js';
import { writeManifest } from '../../db/provider/manifest-store.js';
import { checkColumns, checkCopy, type OpenStored } from '../read/open-stored.js';
import type { Stored } from '../read/read-stored.js';
import { surveyDamage } from '../read/salvage.js';
import { readIfChanged } from './delta/read-changes.js';
import { writeDelta } from './delta/write-delta.js';
import { storeIndexes } from './indexes.js';
import type { Run } from './publication.js';
import { noteSettings, stageVersion, type Version } from './version.js';
import { publishVersion, warnOfRepeatedGroups } from './write-version.js';

export const REASONS_FOR_FULL = {
  'first-run': 'there is no stored version to build on',
  'old-format': 'it was stored in an earlier format',
  'rotated-key': 'its data key is from before the key was rotated',
  damaged: 'the stored table was damaged',
  'outdated-version': 'the provider serves an older version than the ledger records',
  'changed-settings': 'the settings differ from the stored ones',
  'changed-columns': 'the column list has changed',
  'changed-keys': 'its keys, and so its indexes, have changed',
  'kept-groups': 'its settings keep groups, and only --split all allows sending a difference',
  'changed-constants': 'a column became or stopped being constant, or its constant changed',
  'outgrown-padding': "a value has outgrown its column's padding",
  'outgrown-exactness': 'it now has too many FDs to keep them all',
};

export type FullReason = keyof typeof REASONS_FOR_FULL;

async function whyNoDelta(
  manifest: Manifest,
  columns: StoredColumn[],
  scanned: Scanned,
): Promise<FullReason | undefined> {
  const { job, scan, settings } = scanned;
  if (!keepsNoGroups(manifest)) return 'kept-groups';
  if (manifest.format === undefined) return 'old-format';
  if (manifest.columns.some(({ constant }, index) => constant?.value !== columns[index]!.constant?.value))
    return 'changed-constants';
  if (!(await fitsLayout(job, scan, manifest))) return 'outgrown-padding';
  const mayNeedBound = manifest.maxLhs === undefined && settings.maxLhs === 'auto';
  return mayNeedBound && (await hasOutgrownExact(scanned)) ? 'outgrown-exactness' : undefined;
}

export interface SyncOutcome extends Pick<Version, 'manifest' | 'mode' | 'inserted' | 'deleted'> {
  reason?: FullReason;
}

function whyNotComparable({ table, settings, indexed, isOutdated }: Run, stored: OpenStored): FullReason | undefined {
  const { manifest, sealed, isCopy } = stored;
  if (sealed.format === 1) return 'old-format';
  if (manifest.rotated) return 'rotated-key';
  if (isCopy) return 'damaged';
  if (isOutdated) return 'outdated-version';
  if (!isDeepStrictEqual(JSON.parse(JSON.stringify(settings)), manifest.settings)) return 'changed-settings';
  if (!hasStoredColumns(table, manifest)) return 'changed-columns';
  const storedIndexes = manifest.indexes?.map(({ column, kind }) => ({ column, kind })) ?? [];
  return isDeepStrictEqual(indexed, storedIndexes) ? undefined : 'changed-keys';
}

/** The rows are read to their end, so the transaction goes on whatever they hold. */
async function isDamaged(job: Job, stored: OpenStored, threads: number): Promise<boolean> {
  try {
    checkColumns(stored.table, stored.manifest);
    await checkCopy(stored);
    await checkIndexes(stored);
  } catch (error) {
    if (hasCode(error, 'TAMPERED')) return true;
    throw error;
  }
  return job.step(
    'check',
    storedRowCount(stored),
    async () => (await surveyDamage(job, stored, threads)).problems.length > 0,
  );
}

function notWhole({ name }: Run): F2Error {
  const problem = `${displayName(name)} no longer holds the rows that were sent: their number, or their copy of the manifest, differs.`;
  return tampered(problem, 'sync --check repairs it.');
}

function leaveUnchanged(run: Run, { manifest }: Stored): SyncOutcome {
  noteSettings(run, manifest);
  Object.assign(run.record.facts, { mode: 'unchanged', inserted_rows: 0, deleted_rows: 0 });
  return { manifest, mode: 'unchanged', inserted: 0, deleted: 0 };
}

/** Writes as little as the table's settings allow. With `check`, the stored rows are read first. */
export async function bringUpToDate(run: Run, engine: EngineSettings, check: boolean): Promise<SyncOutcome> {
  const { job, table, settings, previous, old } = run;
  const scannedAs = (scan: Scan): Scanned => ({ job, table, scan, settings, engine });
  const afresh = async (reason: FullReason, scan?: Scan, profiled?: Profiled): Promise<SyncOutcome> => {
    const prepared = await prepare(scannedAs(scan ?? (await scanTable(job, table, engine))), profiled);
    if (reason === 'kept-groups') warnOfRepeatedGroups(job, run, prepared);
    return { ...(await publishVersion(run, prepared, engine.jobs)), reason };
  };
  if (!previous || !old) return afresh('first-run');
  const stored = { ...previous, session: run.target, table: old };
  const incomparable = whyNotComparable(run, stored);
  if (incomparable) return afresh(incomparable);
  if (check && (await isDamaged(job, stored, engine.jobs))) return afresh('damaged');
  checkColumns(old, stored.manifest);

  // The provider counts while the source is read.
  const [{ looksWhole, carrier }, now] = await allOf([
    takeCensus(run.target, old, storedRowCount(stored), stored.sealed),
    readIfChanged(run, stored, engine),
  ]);
  if (!now) {
    if (!looksWhole) throw notWhole(run);
    return leaveUnchanged(run, stored);
  }
  const columns = storedColumns(table, now.scan, settings.padding);
  const obstacle = await whyNoDelta(stored.manifest, columns, scannedAs(now.scan));
  if (obstacle) return afresh(obstacle, now.scan);
  if (!looksWhole) throw notWhole(run);

  await run.leaveSource();
  const delta = writeDelta(run, stored, { ...now, columns }, engine);
  const version = await ((settings.maxLhs ?? 'auto') === 'auto' ? unlessTooMany(delta) : delta);
  if (!version) {
    // The source has been left, so the agent answers every question.
    const alone = { ...scannedAs(now.scan), engine: { ...engine, engine: 'auto' as const } };
    return afresh('outgrown-exactness', now.scan, await job.step('profile', undefined, () => profileCheaply(alone)));
  }
  await stageVersion(run, version, {
    async keep(kept) {
      const sealed = sealManifest(kept, run.key);
      await writeManifest(run.target, run.name, sealed);
      if (old.hasCopyColumn) await writeCopy(run.target, old, sealed, carrier);
      await storeIndexes(run.target, kept, old, !kept.indexes);
    },
  });
  return version;
}
