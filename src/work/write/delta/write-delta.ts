import { tampered } from '../../../core/errors.js';
import type { Manifest } from '../../../core/format/manifest/manifest-schema.js';
import { keepsNoGroups, storedRowCount } from '../../../core/format/manifest/manifest.js';
import { BlockDigests } from '../../../db/ledger/block-digests.js';
import { listBlockSpans } from '../../../db/ledger/blocks.js';
import { useLedger } from '../../../db/ledger/consult.js';
import { displayName } from '../../../db/postgres/sql.js';
import { inSavepoint } from '../../../db/postgres/transaction.js';
import { IndexBuilder } from '../../../db/provider/lookup-index/build-index.js';
import { columnNames } from '../../../db/source/open-table.js';
import { hasOutgrownExact, profileScanned, unlessTooMany } from '../../plan/choose-bound.js';
import { storedColumns } from '../../plan/stored-columns.js';
import { fitsLayout } from '../../plan/tail.js';
import { matchesSource, type Stored } from '../../read/read-stored.js';
import type { FullReason } from '../full-reasons.js';
import type { Run } from '../publication.js';
import type { Version } from '../site.js';
import { applyDifference, type Delta } from './apply-difference.js';
import { Comparison, type Difference, mappedDifference, readDifference, recallDifference } from './departures.js';
import type { SourceNow } from './read-changes.js';
import { WrongDifference } from './remove-rows.js';
import { columnsAfter, firstOutsideConstants } from './revision.js';

export type DeltaRequest = Pick<Delta, 'run' | 'stored' | 'now' | 'engine' | 'revises' | 'load'>;

const mayNeedBound = ({ maxLhs, settings }: Manifest): boolean => maxLhs === undefined && settings.maxLhs === 'auto';

/** Why the stored rows cannot be built on, if they cannot. */
export async function whyNoDelta({ run, stored, now, engine, revises }: DeltaRequest): Promise<FullReason | undefined> {
  const { job, table, settings } = run;
  const { manifest } = stored;
  const { scan } = now;
  if (!keepsNoGroups(manifest) && !manifest.partial && !matchesSource(stored, now.fingerprint)) return 'kept-groups';
  if (manifest.format === undefined) return 'old-format';
  const found = storedColumns(table, scan, settings.padding);
  if (revises && manifest.columns.some(({ constant }, index) => constant?.value !== found[index]!.constant?.value))
    return 'changed-constants';
  if (!(await fitsLayout(job, scan, manifest))) return 'outgrown-padding';
  const asks = revises && !manifest.partial && mayNeedBound(manifest);
  return asks && (await hasOutgrownExact({ job, table, scan, settings, engine })) ? 'outgrown-exactness' : undefined;
}

type Finder = (comparison: Comparison, delta: Delta) => Promise<Difference | undefined>;

/** Undefined if `find` finds no difference, or the stored rows refute it. Nothing has then been written. */
async function attempt(request: DeltaRequest & Pick<Delta, 'profile'>, find: Finder): Promise<Version | undefined> {
  const { run, stored, now, revises } = request;
  const { job, table, settings, target, log } = run;
  const { manifest, dataKey } = stored;
  const delta = {
    ...request,
    columns: columnsAfter(manifest, storedColumns(table, now.scan, settings.padding), now, revises),
    blocks: job.own(new BlockDigests(log.isKept && (revises || keepsNoGroups(manifest)))),
    indexes: new IndexBuilder(dataKey, run.indexed, columnNames(table), now.scan.spool.rowCount, manifest),
  };
  const resendsFrom = revises ? firstOutsideConstants(manifest) : undefined;
  const difference = await job.step('compare', storedRowCount(stored), () =>
    find(new Comparison(manifest, now, resendsFrom), delta),
  );
  if (!difference) return undefined;
  delta.blocks.alsoTake = now.stamping.note;
  const keepsHistory = !manifest.partial && (await run.beginDeleting(difference.lostRows));
  try {
    return await inSavepoint(target, true, () => applyDifference(delta, difference, keepsHistory));
  } catch (error) {
    if (error instanceof WrongDifference) return undefined;
    throw error;
  }
}

const fromBlockMap: Finder = async (comparison, { run, stored, now }) => ({
  ...mappedDifference(comparison, now.before!),
  spans: await useLedger(run.job, (ledger) => listBlockSpans(ledger, stored.manifest.runId)),
});

const fromDigests: Finder = async (comparison, { run, stored: { manifest }, indexes }) => {
  const mayHaveThem = run.log.isKept && keepsNoGroups(manifest) && !manifest.partial;
  return mayHaveThem && !indexes.needsStoredRows
    ? useLedger(run.job, (ledger) => recallDifference(ledger, comparison))
    : undefined;
};

const fromStoredRows: Finder = (comparison, { run, stored, engine, blocks, indexes }) =>
  readDifference(run.job, stored, comparison, { blocks, indexes, threads: engine.jobs });

/** For a scan of the changed blocks. Undefined if the stored rows refute the block map, so that all must be compared. */
export function writeMappedDelta(request: DeltaRequest): Promise<Version | undefined> {
  return attempt(request, fromBlockMap);
}

/**
 * For a scan of all rows. It tries the ledger's digests first, and reads the stored table if they are missing or wrong.
 * Undefined if the FDs turn out too many to keep them all. It leaves the source.
 */
export async function writeDelta(request: DeltaRequest): Promise<Version | undefined> {
  const { run, stored, now, engine } = request;
  const { job, table, settings } = run;
  const found = stored.manifest.partial && (await profileScanned({ job, table, scan: now.scan, settings, engine }));
  await run.leaveSource();
  const write = async (): Promise<Version> => {
    const profiled = { ...request, profile: found ? found.profile : undefined };
    const version = (await attempt(profiled, fromDigests)) ?? (await attempt(profiled, fromStoredRows));
    if (version) return version;
    throw tampered(`${displayName(stored.table)} changed during the run.`);
  };
  return (settings.maxLhs ?? 'auto') === 'auto' ? unlessTooMany(write()) : write();
}

/** For a source whose rows are the stored ones in other places: finds which stands for which, without the provider. */
export async function matchUnchanged({ job }: Run, { manifest }: Stored, now: SourceNow): Promise<void> {
  if (!now.stamping.rows) return;
  const comparison = new Comparison(manifest, now);
  if (now.before) mappedDifference(comparison, now.before);
  else await useLedger(job, (ledger) => recallDifference(ledger, comparison));
}
