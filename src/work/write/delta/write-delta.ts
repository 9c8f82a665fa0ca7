import { addSums } from '../../../core/format/cipher/multiset-sum.js';
import { tampered } from '../../../core/errors.js';
import { useLedger } from '../../../db/ledger/consult.js';
import { IndexBuilder } from '../../../db/provider/lookup-index/build-index.js';
import type { Manifest } from '../../../core/format/manifest/manifest-schema.js';
import type { StoredColumn } from '../../../core/format/manifest/layout-schema.js';
import { storedProfile, storedRowCount } from '../../../core/format/manifest/manifest.js';
import { displayName } from '../../../db/postgres/sql.js';
import { inSavepoint } from '../../../db/postgres/transaction.js';
import { reviseProfile } from '../../plan/revise-profile.js';
import { fromHex, toHex } from '../../../core/fds/column-set.js';
import type { Profile } from '../../../core/fds/profile.js';
import { allOf } from '../../../core/fds/proving/all-of.js';
import { type Block, BlockDigests, type BlockSpan } from '../../../db/ledger/block-digests.js';
import { type RowSink, writeRows } from '../rows/write-rows.js';
import { NumberSet } from '../../../core/rows/number-set.js';
import type { EngineSettings } from '../../../db/job/settings.js';
import { PlanBuilder } from '../../../core/scheme/plan-builder.js';
import { countsByReason } from '../../../core/scheme/plan.js';
import { budgetFor } from '../../../core/scheme/settings.js';
import { reviseWitnesses } from '../../../core/scheme/witnesses.js';
import { columnNames } from '../../../db/source/open-table.js';
import { cellNames, loadStoredRows } from '../../../db/provider/stored-rows.js';
import type { Stored } from '../../read/read-stored.js';
import type { Run } from '../publication.js';
import type { Version } from '../version.js';
import { layoutOf, stampOf, witnessPairsOf } from '../write-version.js';
import { type Difference, readDifference, recallDifference, removeRows, type Span } from './departures.js';
import type { SourceNow } from './read-changes.js';

export interface Changed extends SourceNow {
  columns: StoredColumn[];
}

/** The stored rows are not those that the difference supposes. */
class WrongDifference extends Error {}

async function removeExactly(stored: Stored, numbers: number[], realSum: bigint): Promise<bigint> {
  const sealSum = await removeRows(stored, numbers, realSum);
  if (sealSum === undefined) throw new WrongDifference();
  return sealSum;
}

/** What is left of a block once some numbers are gone; nothing if no row is. */
function remainsOf<Kind extends Span & Partial<Block>>(block: Kind, departed: NumberSet): (Kind & BlockSpan)[] {
  const gaps: number[] = [];
  for (let number = block.first; number <= block.last; number++) if (departed.has(number)) gaps.push(number);
  if (gaps.length > block.last - block.first) return [];
  return [{ ...block, gaps, digest: gaps.length === block.gaps?.length ? block.digest : undefined }];
}

function* remainingBlocks(blocks: BlockDigests, departed: NumberSet): Generator<Block> {
  for (const block of blocks.finish()) yield* remainsOf(block, departed);
}

/** The provider deletes while the agent works out the dependencies. */
async function removeAndRevise(
  { job, table }: Run,
  stored: Stored,
  { scan }: Changed,
  { departed, arrived, departedSum }: Difference,
  engine: EngineSettings,
): Promise<{ sealSum: bigint; profile: Profile }> {
  const change = { before: storedProfile(stored.manifest), arrived, anyDeparted: departed.length > 0 };
  // The removal comes first, since a wrong difference may fail the revision too.
  const [sealSum, profile] = await allOf([
    removeExactly(stored, departed, departedSum),
    reviseProfile(job, table, scan, engine, change),
  ]);
  return { sealSum, profile };
}

/** Deletes the rows that went and adds those that came, with the witness pairs of the FDs that changed. */
async function applyDifference(
  run: Run,
  stored: Stored,
  changed: Changed,
  difference: Difference,
  blocks: BlockDigests,
  engine: EngineSettings,
): Promise<Version> {
  const { job, target, name } = run;
  const { manifest: old, dataKey } = stored;
  const { scan, fingerprint } = changed;
  const { profile, sealSum: departedSeals } = await removeAndRevise(run, stored, changed, difference, engine);
  const witnessSets = profile.witnessSets().map(toHex);
  const budget = budgetFor(old.settings, fingerprint.rows);
  const { kept, dropped, missing } = reviseWitnesses(old.witnessPairs ?? [], witnessSets, budget);
  const droppedSeals = await removeExactly(stored, dropped, 0n);

  const builder = new PlanBuilder();
  for (const set of missing) builder.addWitness(fromHex(set), profile.constants(), 1);
  const plan = builder.build();
  const columns = changed.columns.map((column, index) => ({
    ...column,
    padding: old.columns[index]!.padding,
    constant: old.columns[index]!.constant,
    tailed: old.columns[index]!.tailed,
  }));
  const arrived = new NumberSet(fingerprint.rows + 1);
  for (const position of difference.arrived) arrived.add(position);
  const rows = {
    spool: scan.spool,
    plan,
    layout: layoutOf(old, old.profiled, scan),
    firstNumber: old.rows.nextNumber,
    includes: (position: number) => arrived.has(position),
  };
  const removed = [...difference.departed, ...dropped];
  const departed = new NumberSet(old.rows.nextNumber, old.departed);
  for (const number of removed) departed.add(number);
  const indexBuilder = new IndexBuilder(dataKey, run.indexed, columnNames(run.table), difference.arrived.length, old);
  const load: RowSink['load'] = (sealed) => loadStoredRows(target, name, cellNames(old), sealed, false);
  const written = await job.step('write', difference.arrived.length + plan.counts.falsePositive, () =>
    writeRows(job, rows, { dataKey, threads: engine.jobs, blocks, watch: indexBuilder.add, load }),
  );
  const witnessPairs = [...kept, ...witnessPairsOf(plan, written.addedNumbers)];
  const addedRows = witnessPairs.flatMap(({ set, rows: numbers }) =>
    numbers.map((row) => ({ row, reason: 'falsePositive' as const, set: fromHex(set) })),
  );
  const counts = { inserted: written.rows, storedRows: fingerprint.rows + addedRows.length, departed };
  const { built, obsolete } = await indexBuilder.extend(stored, run.record.runId, counts);
  const indexes = built && { ...built, obsolete };
  const manifest: Manifest = {
    ...old,
    indexes: indexes?.indexes,
    ...stampOf(run),
    columns,
    witnessSets,
    witnessPairs,
    rows: { source: fingerprint.rows, added: addedRows.length, nextNumber: old.rows.nextNumber + written.rows },
    departed: departed.pack(),
    sealSum: toHex(addSums(fromHex(old.sealSum), -departedSeals, -droppedSeals, written.sealSum)),
    sourceSum: toHex(fingerprint.sum),
  };
  return {
    manifest,
    dataKey,
    indexes,
    mode: 'delta',
    profile,
    sourceBytes: scan.textBytes,
    inserted: written.rows,
    deleted: removed.length,
    added: countsByReason((reason) => (reason === 'falsePositive' ? addedRows.length : 0)),
    addedRows,
    blocks: {
      inherited: difference.spans?.flatMap((span) => remainsOf(span, departed)) ?? [],
      written: remainingBlocks(blocks, departed),
    },
  };
}

/** It tries the ledger's digests first. If they are missing or wrong, it reads the stored table. */
export async function writeDelta(run: Run, stored: Stored, changed: Changed, engine: EngineSettings): Promise<Version> {
  const { job, target, log } = run;
  const attempt = async (
    find: (blocks: BlockDigests) => Promise<Difference | undefined>,
  ): Promise<Version | undefined> => {
    const blocks = job.own(new BlockDigests(log.isKept));
    const difference = await job.step('compare', storedRowCount(stored), () => find(blocks));
    if (!difference) return undefined;
    try {
      return await inSavepoint(target, true, () => applyDifference(run, stored, changed, difference, blocks, engine));
    } catch (error) {
      if (error instanceof WrongDifference) return undefined;
      throw error;
    }
  };
  const recall = (): Promise<Difference | undefined> =>
    useLedger(job, (ledger) => recallDifference(ledger, stored.manifest, changed));
  const version =
    (log.isKept ? await attempt(recall) : undefined) ??
    (await attempt((blocks) => readDifference(job, stored, changed, blocks, engine.jobs)));
  if (version) return version;
  throw tampered(`${displayName(run.name)} changed during the run.`);
}
