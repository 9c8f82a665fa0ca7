import { randomBytes } from 'node:crypto';
import { KEY_BYTES } from '../../core/format/cipher/run-keys.js';
import { IndexBuilder } from '../../db/provider/lookup-index/build-index.js';
import type { Manifest } from '../../core/format/manifest/manifest-schema.js';
import type { StoredLayout } from '../../core/format/manifest/layout-schema.js';
import { baseRunOf, keepsNoGroups, type OpenedManifest, storedRowCount } from '../../core/format/manifest/manifest.js';
import type { Prepared } from '../plan/prepare.js';
import type { Scan } from '../plan/scan.js';
import { fromHex, toHex } from '../../core/fds/column-set.js';
import type { RowLayout } from './rows/batch-builder.js';
import { BlockDigests } from '../../db/ledger/block-digests.js';
import { writeRows, type Written } from './rows/write-rows.js';
import type { Job } from '../../db/job/job.js';
import { NONE, type Plan, REASONS, totalOf } from '../../core/scheme/plan.js';
import type { WitnessPairs } from '../../core/scheme/witnesses.js';
import { columnNames } from '../../db/source/open-table.js';
import type { Run } from './publication.js';
import { nextGeneration, type StagedTable } from './site.js';
import { stageVersion, type Version } from './version.js';
import { drawNearSample } from '../plan/near-sample.js';
import { estimateDepartures } from './root/departures.js';
import { addSums } from '../../core/format/cipher/multiset-sum.js';
import { storedBytes } from '../plan/stored-columns.js';
import type { Stamping } from './stamps/stamping.js';

export function layoutOf({ format, columns, tailWidth }: StoredLayout, profiled: number[], scan: Scan): RowLayout {
  return {
    format,
    columns,
    tailWidth,
    profiled,
    constants: columns.map(({ constant }, index) => constant && scan.columns[index]!.constant),
  };
}

function* addedRowsOf({ added, pieces, sets }: Plan, numbers: Float64Array): Version['addedRows'] {
  for (let index = 0; index < numbers.length; index++) {
    const piece = added.pieces[index]!;
    const group = pieces.groups[piece] ?? NONE;
    const set = piece === NONE ? undefined : sets[pieces.sets[piece]!]!.set;
    yield {
      row: numbers[index]!,
      reason: REASONS[added.reasons[index]!]!,
      set,
      group: group === NONE ? undefined : group,
    };
  }
}

/** For a plan that keeps no group, and so adds only pairs. */
export function witnessPairsOf({ added, pieces, sets }: Plan, numbers: Float64Array): WitnessPairs<string>[] {
  const pairs = sets.map(({ set }) => ({ set: toHex(set), rows: [] as number[] }));
  numbers.forEach((number, index) => pairs[pieces.sets[added.pieces[index]!]!]!.rows.push(number));
  return pairs;
}

type RunFacts =
  | 'runId'
  | 'generation'
  | 'baseRunId'
  | 'createdAt'
  | 'source'
  | 'primaryKey'
  | 'target'
  | keyof Run['table']['context'];

/** What a manifest says of the run that seals it. `base` is the manifest that a delta builds on. */
export function factsOfRun(run: Run, base?: Manifest): Pick<Manifest, RunFacts> {
  const { record, origin, table, target, name } = run;
  return {
    runId: record.runId,
    generation: nextGeneration(run),
    baseRunId: base && baseRunOf(base),
    createdAt: new Date().toISOString(),
    source: origin,
    primaryKey: table.primaryKey,
    ...table.context,
    target: { address: target.address, ...name },
  };
}

/** A manifest of some rows, once more have been written under it. */
export function noteAfter({ manifest, dataKey }: OpenedManifest, written: Readonly<Written>): OpenedManifest {
  const { source, added, nextNumber } = manifest.rows;
  const { rows, realRows } = written;
  return {
    dataKey,
    manifest: {
      ...manifest,
      rows: { source: source + realRows, added: added + rows - realRows, nextNumber: nextNumber + rows },
      sealSum: toHex(addSums(fromHex(manifest.sealSum), written.sealSum)),
      sourceSum: toHex(addSums(fromHex(manifest.sourceSum), written.sourceSum)),
    },
  };
}

export const deletedByRewrite = ({ previous, old }: Run): number => (previous && old ? storedRowCount(previous) : 0);

/** The stored source rows that a full rewrite loses, if the site wants to know. */
export async function countDepartures(run: Run, scan: Scan): Promise<number> {
  const { site, superseded } = run;
  return superseded && site.watchesDepartures?.(run) ? estimateDepartures(run, superseded, scan) : 0;
}

/** Encrypts all rows under a new data key, and hands them to `load`. */
async function writeVersion(
  run: Run,
  prepared: Prepared,
  threads: number,
  stamping: Stamping | undefined,
  load: StagedTable['load'],
): Promise<Version> {
  const { table, settings, scan, layout, profile, plan } = prepared;
  const { spool } = scan;
  const { profiled } = table;
  const dataKey = randomBytes(KEY_BYTES);
  const allowsDelta = keepsNoGroups({ settings, maxLhs: profile.bound });
  const blocks = run.job.own(new BlockDigests(run.log.isKept && !run.inPlace && allowsDelta, stamping?.note));
  const rows = { spool, plan, layout: layoutOf(layout, profiled, scan), firstNumber: 1 };
  const added = totalOf(plan.counts);
  const builder = new IndexBuilder(dataKey, run.indexed, columnNames(table), spool.rowCount + added);
  const empty: Manifest = {
    ...factsOfRun(run),
    ...layout,
    settings,
    encoding: table.source.encoding,
    profiled,
    witnessSets: [],
    rows: { source: 0, added: 0, nextNumber: 1 },
    sealSum: '0',
    sourceSum: '0',
  };
  const written = await run.job.step('write', spool.rowCount + added, () =>
    writeRows(run.job, rows, {
      ...{ dataKey, threads, blocks, watch: builder.add },
      load: (sealed, soFar) => load(sealed, () => noteAfter({ manifest: { ...empty, partial: true }, dataKey }, soFar)),
    }),
  );
  const indexes = builder.finish(run.record.runId, written.rows);
  const near = await drawNearSample(run.job, table, scan);
  const manifest: Manifest = {
    ...noteAfter({ manifest: empty, dataKey }, written).manifest,
    witnessSets: profile.witnessSets().map(toHex),
    maxLhs: profile.bound,
    witnessPairs: allowsDelta ? witnessPairsOf(plan, written.addedNumbers) : undefined,
    // The counts are the scan's, so that a row which was never sealed cannot go unnoticed.
    rows: { source: spool.rowCount, added, nextNumber: written.rows + 1 },
    stamp: stamping?.stamp,
    indexes: indexes?.indexes,
    nearSample: near?.hash,
  };
  return {
    manifest,
    dataKey,
    indexes,
    nearSample: near?.bytes,
    mode: 'full',
    profile,
    sourceBytes: scan.textBytes,
    inserted: written.rows,
    deleted: deletedByRewrite(run),
    added: plan.counts,
    addedRows: addedRowsOf(plan, written.addedNumbers),
    blocks: { inherited: [], written: blocks.finish() },
  };
}

/** Enciphers and stores a whole new version, for the publication to commit. */
export async function publishVersion(
  run: Run,
  prepared: Prepared,
  threads: number,
  stamping?: Stamping,
): Promise<Version> {
  const { scan, plan, layout } = prepared;
  await run.leaveSource();
  // A group is hidden only by the whole of its plan, which a later run on other rows could not finish.
  const staged =
    plan.groups.kept === 0 ? await run.site.stage?.(run, storedBytes(layout, scan.spool.rowCount)) : undefined;
  const receiver = await run.site.receive(run, scan.spool.rowCount, await countDepartures(run, scan), staged);
  const version = await writeVersion(
    run,
    prepared,
    threads,
    stamping,
    (rows, note) => staged?.load(rows, note) ?? receiver.load(rows),
  );
  await stageVersion(run, version, receiver);
  await stamping?.save(version);
  return version;
}

/** Kept groups change size with the rows, so two versions side by side tell more than either. */
export function warnOfRepeatedGroups(job: Job, { previous }: Run, { plan }: Prepared): void {
  if (!previous || previous.manifest.settings.split === 'all' || plan.groups.kept === 0) return;
  job.warn(
    'This replaces a version with kept groups, and a provider who compares the two can guess at what changed. Use --split all for tables that are encrypted more than once.',
  );
}
