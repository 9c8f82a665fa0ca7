import { tampered } from '../../core/errors.js';
import { allOf } from '../../core/fds/proving/all-of.js';
import { keepsNoGroups, sealManifest } from '../../core/format/manifest/manifest.js';
import type { EngineSettings } from '../../db/job/settings.js';
import { displayName } from '../../db/postgres/sql.js';
import type { Census } from '../../db/provider/delta-rows.js';
import { writeCopy } from '../../db/provider/manifest-copy.js';
import { profileCheaply } from '../plan/choose-bound.js';
import { prepare } from '../plan/prepare.js';
import type { Scan } from '../plan/scan.js';
import { checkColumns, type OpenStored } from '../read/open-stored.js';
import { matchesSource, type Stored } from '../read/read-stored.js';
import { readAllRows, readChangedBlocks, type SourceNow } from './delta/read-changes.js';
import { isRevisionDue } from './delta/revision.js';
import { matchUnchanged, whyNoDelta, writeDelta, writeMappedDelta } from './delta/write-delta.js';
import { type FullReason, hasFailedExactSearch, isDamaged, needsAmending, whyNotComparable } from './full-reasons.js';
import { storeIndexes } from './indexes.js';
import type { Run } from './publication.js';
import type { Version } from './site.js';
import { Stamping } from './stamps/stamping.js';
import { noteSettings, stageVersion } from './version.js';
import { publishVersion, warnOfRepeatedGroups } from './write-version.js';

export { type FullReason, REASONS_FOR_FULL } from './full-reasons.js';

export interface SyncOutcome extends Pick<Version, 'manifest' | 'mode' | 'inserted' | 'deleted'> {
  reason?: FullReason;
}

interface Sync {
  run: Run;
  engine: EngineSettings;
  stamping: Stamping;
}

/** `scan` has all the source's rows, if they have been read. */
async function encryptAfresh({ run, engine, stamping }: Sync, reason: FullReason, scan?: Scan): Promise<SyncOutcome> {
  const { job, table, settings } = run;
  const scanned = { job, table, settings, engine, scan: scan ?? (await stamping.scanAll(engine)) };
  const needsBound = reason === 'outgrown-exactness' || hasFailedExactSearch(run, scanned.scan.spool.rowCount);
  // The source may have been left, so the agent answers every question.
  const alone = { ...scanned, engine: { ...engine, engine: 'auto' as const } };
  const profiled = needsBound ? await job.step('profile', undefined, () => profileCheaply(alone)) : undefined;
  const [, prepared] = await allOf([stamping.catchUp(), prepare(scanned, profiled)]);
  if (reason === 'kept-groups') warnOfRepeatedGroups(job, run, prepared);
  if (reason === 'kept-groups' && settings.reviseFds)
    job.warn('--revise-fds saves nothing on a table that keeps groups. Add --split all.');
  return { ...(await publishVersion(run, prepared, engine.jobs, stamping)), reason };
}

function checkWhole({ name }: Run, { looksWhole }: Census): void {
  if (looksWhole) return;
  const problem = `${displayName(name)} no longer holds the rows that were sent: their number, or their copy of the manifest, differs.`;
  throw tampered(problem, 'sync --check repairs it.');
}

function leaveUnchanged(run: Run, { manifest }: Stored): SyncOutcome {
  noteSettings(run, manifest);
  Object.assign(run.record.facts, { mode: 'unchanged', inserted_rows: 0, deleted_rows: 0 });
  return { manifest, mode: 'unchanged', inserted: 0, deleted: 0 };
}

async function stageDelta(run: Run, { table }: OpenStored, version: Version, { carrier }: Census): Promise<void> {
  await stageVersion(run, version, {
    async keep(kept) {
      const sealed = sealManifest(kept, run.key);
      run.entries.put(run.name.name, sealed);
      if (table.hasCopyColumn) await writeCopy(run.target, table, sealed, carrier);
      await storeIndexes(run.target, kept, table, !run.previous?.manifest.indexes, run.entries);
    },
  });
}

/** Compares the source with a stored version that has the same columns, reading as little as the stamps allow. */
async function syncChanges(sync: Sync, stored: OpenStored, check: boolean): Promise<SyncOutcome> {
  const { run, engine, stamping } = sync;
  const { manifest } = stored;
  const isDue = isRevisionDue(run.settings, manifest);
  const owesRevision = isDue && manifest.fdsAsOf !== undefined;
  const mustWrite = owesRevision || needsAmending(run, manifest);
  const readAll = (): Promise<SourceNow> => readAllRows(stored, stamping, engine, keepsNoGroups(manifest) || mustWrite);
  const readLeast = async (): Promise<SourceNow | undefined> => {
    if (check || mustWrite) return readAll();
    if (await stamping.isUnchanged(stored)) return undefined;
    return (isDue ? undefined : await readChangedBlocks(stored, stamping, engine)) ?? readAll();
  };
  // The provider counts while the source is read.
  const [census, first] = await allOf([run.census(), readLeast()]);

  const send = async (now: SourceNow | undefined): Promise<SyncOutcome> => {
    const isSame = !now || matchesSource(stored, now.fingerprint);
    if (!now || (isSame && !mustWrite)) {
      checkWhole(run, census);
      if (now && !check) {
        await matchUnchanged(run, stored, now);
        await stamping.save(stored, true);
      }
      return leaveUnchanged(run, stored);
    }
    const request = { run, stored, now, engine, revises: owesRevision || (isDue && !isSame) };
    const obstacle = await whyNoDelta(request);
    if (obstacle) return encryptAfresh(sync, obstacle, now.before ? undefined : now.scan);
    checkWhole(run, census);
    const version = await (now.before ? writeMappedDelta(request) : writeDelta(request));
    if (!version) return now.before ? send(await readAll()) : encryptAfresh(sync, 'outgrown-exactness', now.scan);
    await stageDelta(run, stored, version, census);
    await stamping.save(version);
    return version;
  };
  return send(first);
}

/** Writes as little as the table's settings allow. With `check`, every stored row and every source row is read. */
export async function bringUpToDate(run: Run, engine: EngineSettings, check: boolean): Promise<SyncOutcome> {
  const { job, previous, old } = run;
  const sync = { run, engine, stamping: new Stamping(run, check) };
  if (!previous || !old) return encryptAfresh(sync, 'first-run');
  const stored = { ...previous, session: run.target, table: old };
  const incomparable = whyNotComparable(run, stored);
  if (incomparable) return encryptAfresh(sync, incomparable);
  if (check && (await isDamaged(job, stored, engine.jobs))) return encryptAfresh(sync, 'damaged');
  checkColumns(old, stored.manifest);
  return syncChanges(sync, stored, check);
}
