import { randomBytes } from 'node:crypto';
import { KEY_BYTES } from '../../core/format/cipher/run-keys.js';
import { IndexBuilder } from '../../db/provider/lookup-index/build-index.js';
import type { Manifest } from '../../core/format/manifest/manifest-schema.js';
import type { StoredLayout } from '../../core/format/manifest/layout-schema.js';
import { baseRunOf, keepsNoGroups, storedRowCount } from '../../core/format/manifest/manifest.js';
import type { Prepared } from '../plan/prepare.js';
import type { Scan } from '../plan/scan.js';
import { toHex } from '../../core/fds/column-set.js';
import type { RowLayout } from './rows/batch-builder.js';
import { BlockDigests } from '../../db/ledger/block-digests.js';
import { writeRows } from './rows/write-rows.js';
import type { Job } from '../../db/job/job.js';
import { NONE, type Plan, REASONS, totalOf } from '../../core/scheme/plan.js';
import type { WitnessPairs } from '../../core/scheme/witnesses.js';
import { columnNames } from '../../db/source/open-table.js';
import type { Run } from './publication.js';
import type { Receiver } from './site.js';
import { stageVersion, type Version } from './version.js';
import { drawNearSample } from '../plan/near-sample.js';
import { estimateDepartures } from './root/departures.js';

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

type RunFacts = 'runId' | 'generation' | 'baseRunId' | 'createdAt' | 'source' | 'primaryKey' | 'target';

/** What a manifest says of the run that seals it. `base` is the manifest that a delta builds on. */
export function factsOfRun(
  { record, origin, table, target, name, superseded, listed }: Run,
  base?: Manifest,
): Pick<Manifest, RunFacts> {
  return {
    runId: record.runId,
    generation: Math.max(superseded?.manifest.generation ?? 0, listed?.generation ?? 0) + 1,
    baseRunId: base && baseRunOf(base),
    createdAt: new Date().toISOString(),
    source: origin,
    primaryKey: table.primaryKey,
    target: { address: target.address, ...name },
  };
}

export const stampOf = (run: Run): Pick<Manifest, RunFacts> => factsOfRun(run, run.previous?.manifest);

/** Encrypts all rows under a new data key, and hands them to `load`. */
async function writeVersion(run: Run, prepared: Prepared, threads: number, load: Receiver['load']): Promise<Version> {
  const { table, settings, scan, layout, profile, plan } = prepared;
  const { spool } = scan;
  const { profiled } = table;
  const dataKey = randomBytes(KEY_BYTES);
  const allowsDelta = keepsNoGroups({ settings, maxLhs: profile.bound });
  const blocks = run.job.own(new BlockDigests(run.log.isKept && !run.inPlace && allowsDelta));
  const rows = { spool, plan, layout: layoutOf(layout, profiled, scan), firstNumber: 1 };
  const added = totalOf(plan.counts);
  const builder = new IndexBuilder(dataKey, run.indexed, columnNames(table), spool.rowCount + added);
  const written = await run.job.step('write', spool.rowCount + added, () =>
    writeRows(run.job, rows, { dataKey, threads, blocks, watch: builder.add, load }),
  );
  const indexes = builder.finish(run.record.runId, written.rows);
  const near = await drawNearSample(run.job, table, scan);
  const manifest: Manifest = {
    ...factsOfRun(run),
    ...layout,
    settings,
    encoding: table.source.encoding,
    profiled,
    witnessSets: profile.witnessSets().map(toHex),
    maxLhs: profile.bound,
    witnessPairs: allowsDelta ? witnessPairsOf(plan, written.addedNumbers) : undefined,
    rows: { source: spool.rowCount, added, nextNumber: written.rows + 1 },
    sealSum: toHex(written.sealSum),
    sourceSum: toHex(written.sourceSum),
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
    deleted: run.previous && run.old ? storedRowCount(run.previous) : 0,
    added: plan.counts,
    addedRows: addedRowsOf(plan, written.addedNumbers),
    blocks: { inherited: [], written: blocks.finish() },
  };
}

/** Enciphers and stores a whole new version, for the publication to commit. */
export async function publishVersion(run: Run, prepared: Prepared, threads: number): Promise<Version> {
  await run.leaveSource();
  const { site, superseded } = run;
  const departing =
    superseded && site.watchesDepartures?.(run) ? await estimateDepartures(run, superseded, prepared.scan) : 0;
  const receiver = await site.receive(run, prepared.scan.spool.rowCount, departing);
  const version = await writeVersion(run, prepared, threads, receiver.load);
  await stageVersion(run, version, receiver);
  return version;
}

/** Kept groups change size with the rows, so two versions side by side tell more than either. */
export function warnOfRepeatedGroups(job: Job, { previous }: Run, { plan }: Prepared): void {
  if (!previous || previous.manifest.settings.split === 'all' || plan.groups.kept === 0) return;
  job.warn(
    'This replaces a version with kept groups, and a provider who compares the two can guess at what changed. Use --split all for tables that are encrypted more than once.',
  );
}
