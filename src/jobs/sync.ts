import { paddedWidth } from '../cipher/padding.js';
import { RunKeys } from '../cipher/run-keys.js';
import { tampered } from '../errors.js';
import { askIfOutdated } from '../ledger/consult.js';
import { storedRowCount } from '../manifest/manifest.js';
import type { Manifest, StoredColumn, StoredSettings } from '../manifest/manifest-schema.js';
import { displayName } from '../postgres/sql.js';
import { prepare } from '../prepare/prepare.js';
import { profileScanned } from '../prepare/profile-source.js';
import { type Scan, scanTable } from '../prepare/scan.js';
import { storedColumns } from '../prepare/stored-columns.js';
import { type Run, withClaim, type WriteOptions } from '../publish/claim-target.js';
import { noteSettings, stage, type Version } from '../publish/publish.js';
import { writeDelta } from '../publish/write-delta.js';
import { replaceVersion } from '../publish/write-version.js';
import { checkColumns } from '../recover/open-stored.js';
import { matchesSource, type Stored } from '../recover/read-stored.js';
import { DigestBag } from '../rows/digest-bag.js';
import { runJob } from '../runtime/job.js';
import type { EngineOptions, JobOptions, JobReport, SchemeOptions, SelectionOptions } from '../runtime/options.js';
import { engineSettings, type EngineSettings, schemeSettings } from '../runtime/settings.js';
import { addToFingerprint } from '../source/fingerprint.js';
import { hasStoredColumns, openTable, type OpenTable } from '../source/open-table.js';
import { countStoredRows } from '../store/stored-table.js';

/** A setting that is left out keeps its stored value. */
export interface SyncOptions extends JobOptions, WriteOptions, SchemeOptions, SelectionOptions, EngineOptions {}

const REASONS_FOR_FULL = {
  'first-run': 'there is no stored version to build on',
  'outdated-version': 'the provider serves an older version than the ledger records',
  'changed-settings': 'the settings differ from the stored ones',
  'changed-columns': 'the column list has changed',
  'kept-groups': 'its settings keep groups, and only --split all allows sending a difference',
  'changed-constants': 'a column became or stopped being constant, or its constant changed',
  'outgrown-padding': "a value has outgrown its column's padding",
};
export type FullReason = keyof typeof REASONS_FOR_FULL;

export interface SyncResult extends JobReport {
  runId: string;
  table: string;
  target: string;
  mode: 'unchanged' | 'delta' | 'full';
  /** Why the table was encrypted afresh, as a code and in words. */
  reason?: FullReason;
  explanation?: string;
  /** Stored rows, added ones included. */
  inserted: number;
  deleted: number;
  rows: { source: number; added: number };
}

type Outcome = Pick<Version, 'manifest' | 'mode' | 'inserted' | 'deleted'> & { reason?: FullReason };

async function whyNotComparable(
  run: Run,
  manifest: Manifest,
  table: OpenTable,
  settings: StoredSettings,
): Promise<FullReason | undefined> {
  if ((await askIfOutdated(run.job, run.target, manifest))?.problem) return 'outdated-version';
  if (JSON.stringify(settings) !== JSON.stringify(schemeSettings({}, manifest.settings))) return 'changed-settings';
  return hasStoredColumns(table, manifest) ? undefined : 'changed-columns';
}

function whyNoDelta(manifest: Manifest, columns: StoredColumn[], scan: Scan): FullReason | undefined {
  if (manifest.settings.split !== 'all') return 'kept-groups';
  if (manifest.columns.some(({ constant }, index) => constant?.value !== columns[index]!.constant?.value))
    return 'changed-constants';
  const outgrown = manifest.columns.some(
    ({ padding }, index) => paddedWidth(padding, scan.columns[index]!.lengths.longest) === 0,
  );
  return outgrown ? 'outgrown-padding' : undefined;
}

async function leaveUnchanged(run: Run, stored: Stored): Promise<Outcome> {
  const { manifest } = stored;
  if ((await countStoredRows(run.target, run.name)) !== storedRowCount(stored)) {
    throw tampered(
      `The source is unchanged, but ${displayName(run.name)} no longer holds the number of rows that were sent.`,
    );
  }
  noteSettings(run, manifest);
  Object.assign(run.record.facts, { mode: 'unchanged', inserted_rows: 0, deleted_rows: 0 });
  return { manifest, mode: 'unchanged', inserted: 0, deleted: 0 };
}

async function bringUpToDate(
  run: Run,
  table: OpenTable,
  settings: StoredSettings,
  engine: EngineSettings,
): Promise<Outcome> {
  const { job, previous, old } = run;
  const afresh = async (reason: FullReason, scan: Scan): Promise<Outcome> => ({
    ...(await replaceVersion(run, await prepare(job, table, scan, settings, engine), engine.jobs)),
    reason,
  });
  if (!previous || !old) return afresh('first-run', await scanTable(job, table, engine));
  const incomparable = await whyNotComparable(run, previous.manifest, table, settings);
  if (incomparable) return afresh(incomparable, await scanTable(job, table, engine));

  const stored = { ...previous, session: run.target, table: run.name };
  await checkColumns(run.target, old, stored.manifest);
  const keys = new RunKeys(stored.dataKey, table.source.columns.length);
  const fingerprint = { rows: 0, sum: 0n };
  const digests = new DigestBag();
  const scan = await scanTable(job, table, engine, (batch) => {
    const rowDigests = keys.digests(batch);
    addToFingerprint(fingerprint, rowDigests);
    if (settings.split === 'all') digests.addAll(rowDigests);
  });
  if (matchesSource(stored, fingerprint)) return leaveUnchanged(run, stored);
  const columns = storedColumns(table, scan, settings.padding);
  const obstacle = whyNoDelta(stored.manifest, columns, scan);
  if (obstacle) return afresh(obstacle, scan);

  const { profile } = await profileScanned(job, table, scan, engine);
  await job.disconnect(run.found.session);
  const version = await writeDelta(run, stored, { scan, columns, profile, fingerprint, digests }, engine.jobs);
  await job.step('commit', undefined, async () => {
    await stage(run, version);
    await run.record.commit(run.target);
  });
  return version;
}

/** `sync`, reading the source as of another transaction's exported snapshot. */
export function syncAtSnapshot(options: SyncOptions, snapshot: string | undefined): Promise<SyncResult> {
  return runJob(options, (job) => {
    // A bad option is refused before anything is claimed or recorded.
    schemeSettings(options);
    const engine = engineSettings(options);
    return withClaim(job, 'sync', options, async (run) => {
      const settings = schemeSettings(options, run.previous?.manifest.settings);
      const table = await openTable(job, run.found, settings, snapshot);
      const { manifest, mode, reason, inserted, deleted } = await bringUpToDate(run, table, settings, engine);
      return {
        runId: run.record.runId,
        table: displayName(run.origin),
        target: displayName(run.name),
        mode,
        reason,
        explanation: reason && REASONS_FOR_FULL[reason],
        inserted,
        deleted,
        rows: { source: manifest.rows.source, added: manifest.rows.added },
        ...job.report,
      };
    });
  });
}

/** Brings the stored table up to date, writing as little as its settings allow. */
export function sync(options: SyncOptions): Promise<SyncResult> {
  return syncAtSnapshot(options, undefined);
}
