import { fromHex, toHex } from '../../../core/fds/column-set.js';
import type { Profile } from '../../../core/fds/profile.js';
import { allOf } from '../../../core/fds/proving/all-of.js';
import { addSums } from '../../../core/format/cipher/multiset-sum.js';
import type { StoredColumn } from '../../../core/format/manifest/layout-schema.js';
import type { Manifest } from '../../../core/format/manifest/manifest-schema.js';
import { keepsNoGroups, storedProfile } from '../../../core/format/manifest/manifest.js';
import { NumberSet } from '../../../core/rows/number-set.js';
import { countsByReason, type Plan } from '../../../core/scheme/plan.js';
import type { EngineSettings } from '../../../db/job/settings.js';
import type { BlockDigests } from '../../../db/ledger/block-digests.js';
import type { IndexBuilder } from '../../../db/provider/lookup-index/build-index.js';
import { cellNames, loadStoredRows } from '../../../db/provider/stored-rows.js';
import { drawNearSample } from '../../plan/near-sample.js';
import { reviseProfile } from '../../plan/revise-profile.js';
import { matchesSource, type Stored } from '../../read/read-stored.js';
import type { Run } from '../publication.js';
import { type RowSink, writeRows, type Written } from '../rows/write-rows.js';
import type { Version } from '../site.js';
import { factsOfRun, layoutOf, witnessPairsOf } from '../write-version.js';
import type { Difference } from './departures.js';
import { recallAddedRows, remainingBlocks, rowsOfPairs } from './ledger-details.js';
import type { SourceNow } from './read-changes.js';
import { removeRows } from './remove-rows.js';
import { changeWitnesses, deferredFacts, leaveWitnesses } from './revision.js';

/** One attempt at a delta. */
export interface Delta {
  run: Run;
  stored: Stored;
  now: SourceNow;
  engine: EngineSettings;
  /** Whether the witness pairs are brought up to date. */
  revises: boolean;
  /** The source's profile, if it was found afresh. */
  profile?: Profile;
  /** For the new manifest. */
  columns: StoredColumn[];
  blocks: BlockDigests;
  indexes: IndexBuilder;
  /** Takes the new rows, if the run's own transaction is not to. */
  load?: RowSink['load'];
}

function profileAfter(delta: Delta, { departed }: Difference): Profile | Promise<Profile> {
  const { run, stored, now, engine, revises, profile } = delta;
  if (profile) return profile;
  if (!revises) return storedProfile(stored.manifest);
  const { unrevisedFrom } = stored.manifest;
  const change = {
    before: storedProfile(stored.manifest),
    arrived: now.matcher.positionsSince(unrevisedFrom),
    anyDeparted: departed.length > 0 || unrevisedFrom !== undefined,
  };
  return reviseProfile(run.job, run.table, now.scan, engine, change);
}

function sendRows(delta: Delta, difference: Difference, plan: Plan): Promise<Written> {
  const { run, stored, now, engine, columns, blocks, indexes } = delta;
  const { manifest: old, dataKey } = stored;
  const arrived = new NumberSet(now.scan.spool.rowCount + 1);
  for (const position of difference.arrived) arrived.add(position);
  const rows = {
    spool: now.scan.spool,
    plan,
    layout: layoutOf({ ...old, columns }, old.profiled, now.scan),
    firstNumber: old.rows.nextNumber,
    includes: (position: number) => arrived.has(position),
    markOf: now.stamping.rows?.markOf,
  };
  const count = difference.arrived.length + plan.counts.falsePositive;
  const load: RowSink['load'] = async (sealed) =>
    count === 0 ? 0 : loadStoredRows(run.target, stored.table, cellNames(old), sealed, false);
  return run.job.step('write', count, () =>
    writeRows(run.job, rows, { dataKey, threads: engine.jobs, blocks, watch: indexes.add, load: delta.load ?? load }),
  );
}

/** Deletes the rows that went and adds those that came, with the witness pairs of the FDs that changed. */
export async function applyDifference(delta: Delta, difference: Difference, keepsHistory: boolean): Promise<Version> {
  const { run, stored, now, revises, columns } = delta;
  const { manifest: old, dataKey } = stored;
  const { scan, fingerprint } = now;
  const leaving = [...difference.departed, ...(old.partial ? difference.added!.map(({ row }) => row) : [])];
  // The provider deletes while the agent works out the FDs. Its error comes first, since a wrong difference may fail both.
  const [departedSeals, profile] = await allOf([
    removeRows(stored, leaving, difference.departedSum, keepsHistory),
    profileAfter(delta, difference),
  ]);
  const { kept, dropped, plan } = revises ? changeWitnesses(old, profile, fingerprint.rows) : leaveWitnesses(old);
  const droppedSeals = await removeRows(stored, dropped, 0n, keepsHistory);
  const written = await sendRows(delta, difference, plan);

  const departed = new NumberSet(old.rows.nextNumber, old.departed);
  for (const numbers of [leaving, dropped]) for (const number of numbers) departed.add(number);
  const pairs = [...kept, ...witnessPairsOf(plan, written.addedNumbers)];
  const addedRows = revises || keepsNoGroups(old) ? rowsOfPairs(pairs) : await recallAddedRows(run, old, difference);
  const added = countsByReason(() => 0);
  for (const { reason } of addedRows) added[reason]++;
  const counts = { inserted: written.rows, storedRows: fingerprint.rows + addedRows.length, departed };
  const indexes = await delta.indexes.extend(stored, run.record.runId, counts);
  // Samples add up for the provider, so one is drawn only with a revision, or if there is none.
  const near = revises || old.nearSample === undefined ? await drawNearSample(run.job, run.table, scan) : undefined;
  const changesRows = !matchesSource(stored, fingerprint);
  const manifest: Manifest = {
    ...old,
    ...factsOfRun(run, old),
    ...(revises ? { fdsAsOf: undefined, unrevisedFrom: undefined } : changesRows && deferredFacts(old)),
    partial: undefined,
    stamp: now.stamping.stamp,
    settings: run.settings,
    nearSample: run.settings.nearFds ? (near?.hash ?? old.nearSample) : undefined,
    columns,
    indexes: indexes?.indexes,
    witnessSets: profile.witnessSets().map(toHex),
    maxLhs: profile.bound,
    witnessPairs: keepsNoGroups({ settings: run.settings, maxLhs: profile.bound }) ? pairs : undefined,
    rows: { source: fingerprint.rows, added: addedRows.length, nextNumber: old.rows.nextNumber + written.rows },
    departed: departed.pack(),
    sealSum: toHex(addSums(fromHex(old.sealSum), -departedSeals, -droppedSeals, written.sealSum)),
    sourceSum: toHex(fingerprint.sum),
  };
  return {
    manifest,
    dataKey,
    indexes,
    nearSample: near?.bytes,
    mode: 'delta',
    profile,
    sourceBytes: scan.textBytes,
    inserted: written.rows,
    deleted: leaving.length + dropped.length,
    added,
    addedRows,
    blocks: remainingBlocks(difference, delta.blocks, departed),
  };
}
