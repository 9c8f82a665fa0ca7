import { TAG_BYTES } from '../cipher/cmac.js';
import { addSums, sumOfTags } from '../cipher/multiset-sum.js';
import { RunKeys } from '../cipher/run-keys.js';
import { COUNT_BYTES } from '../cipher/stored-row.js';
import { BlockDigests } from '../encipher/block-digests.js';
import { writeRows } from '../encipher/write-rows.js';
import { tampered } from '../errors.js';
import { storedRowCount } from '../manifest/manifest.js';
import type { Manifest, StoredColumn } from '../manifest/manifest-schema.js';
import { displayName } from '../postgres/sql.js';
import type { Scan } from '../prepare/scan.js';
import { fromHex, toHex } from '../profile/column-set.js';
import type { Profile } from '../profile/profile.js';
import { readStored, type Stored } from '../recover/read-stored.js';
import { bufferOf, ByteList, viewOf } from '../rows/bytes.js';
import type { DigestBag } from '../rows/digest-bag.js';
import { NumberSet } from '../rows/number-set.js';
import { rowSpans } from '../rows/row-batch.js';
import type { Job } from '../runtime/job.js';
import { countsByReason } from '../scheme/plan.js';
import { PlanBuilder } from '../scheme/plan-builder.js';
import { budgetFor } from '../scheme/settings.js';
import { reviseWitnesses } from '../scheme/witnesses.js';
import type { Fingerprint } from '../source/fingerprint.js';
import { deleteStoredRows, loadStoredRows } from '../store/stored-rows.js';
import type { Run } from './publication.js';
import type { Version } from './version.js';
import { layoutOf, stampOf, witnessPairsOf } from './write-version.js';

/** The source as it is now. */
export interface Changed {
  scan: Scan;
  columns: StoredColumn[];
  profile: Profile;
  fingerprint: Fingerprint;
  /** Its rows' keyed digests, by position. */
  digests: DigestBag;
}

interface Departures {
  numbers: number[];
  sealSum: bigint;
}

/**
 * Goes through the stored rows, proving them on the way. Each real row that the source still has takes its digest out
 * of the bag, so the bag is left with the rows that came.
 */
async function findDepartures(
  job: Job,
  stored: Stored,
  bag: DigestBag,
  dropped: Set<number>,
  blocks: BlockDigests,
  threads: number,
): Promise<Departures> {
  const numbers: number[] = [];
  const departedTags = new ByteList();
  let previous = 0;
  for await (const batch of readStored(job, stored, { threads, byNumber: true })) {
    const { starts, ends } = rowSpans(batch.fields);
    const bytes = bufferOf(batch.fields.view);
    let keptFrom = 0;
    const keepUpTo = (end: number): void => {
      if (end > keptFrom)
        blocks.add(
          batch.numbers[keptFrom]!,
          batch.numbers[end - 1]!,
          bytes.subarray(starts[keptFrom]! - COUNT_BYTES, ends[end - 1]),
        );
      keptFrom = end;
    };
    for (let row = 0, real = 0; row < batch.marks.length; row++) {
      const number = batch.numbers[row]!;
      if (number <= previous) throw tampered(`${displayName(stored.table)} holds the row numbered ${number} twice.`);
      if (number > previous + 1) keepUpTo(row);
      previous = number;
      if (batch.marks[row]! > 0 ? bag.take(batch.digests, real++) : !dropped.has(number)) continue;
      keepUpTo(row);
      keptFrom++;
      numbers.push(number);
      departedTags.append(batch.tags, TAG_BYTES * row, TAG_BYTES * (row + 1));
    }
    keepUpTo(batch.marks.length);
  }
  const { completeness } = new RunKeys(stored.dataKey, stored.manifest.columns.length);
  return { numbers, sealSum: sumOfTags(completeness, viewOf(departedTags.bytes())) };
}

/** Deletes the rows that went and adds those that came, with the witness pairs of the FDs that changed. */
export async function writeDelta(run: Run, stored: Stored, changed: Changed, threads: number): Promise<Version> {
  const { job, target, name } = run;
  const { manifest: old, dataKey } = stored;
  const { scan, profile, fingerprint, digests } = changed;
  const witnessSets = profile.witnessSets().map(toHex);
  const { kept, dropped, missing } = reviseWitnesses(
    old.witnessPairs ?? [],
    witnessSets,
    budgetFor(old.settings, fingerprint.rows),
  );
  const builder = new PlanBuilder();
  for (const set of missing) builder.addWitness(fromHex(set), profile.constants(), 1);
  const plan = builder.build();

  const blocks = new BlockDigests();
  const gone = await job.step('compare', storedRowCount(stored), () =>
    findDepartures(job, stored, digests, new Set(dropped), blocks, threads),
  );
  const columns = changed.columns.map((column, index) => ({
    ...column,
    padding: old.columns[index]!.padding,
    constant: old.columns[index]!.constant,
  }));
  const written = await job.step('write', digests.size + plan.counts.falsePositive, async () => {
    if ((await deleteStoredRows(target, name, gone.numbers)) !== gone.numbers.length)
      throw tampered(`${displayName(name)} changed during the run.`);
    const layout = layoutOf({ columns, profiled: old.profiled }, scan);
    const rows = {
      spool: scan.spool,
      plan,
      layout,
      firstNumber: old.rows.nextNumber,
      includes: (position: number) => digests.takeAdded(position - 1),
    };
    const names = columns.map((column) => column.name);
    return writeRows(job, rows, {
      dataKey,
      threads,
      blocks,
      load: (sealed) => loadStoredRows(target, name, names, sealed, false),
    });
  });

  const departed = new NumberSet(old.rows.nextNumber, old.departed);
  for (const number of gone.numbers) departed.add(number);
  const witnessPairs = [...kept, ...witnessPairsOf(plan, written.addedNumbers)];
  const addedRows = witnessPairs.flatMap(({ set, rows }) =>
    rows.map((row) => ({ row, reason: 'falsePositive' as const, set: fromHex(set) })),
  );
  const manifest: Manifest = {
    ...old,
    ...stampOf(run),
    columns,
    witnessSets,
    witnessPairs,
    rows: { source: fingerprint.rows, added: addedRows.length, nextNumber: old.rows.nextNumber + written.rows },
    departed: departed.pack(),
    sealSum: toHex(addSums(fromHex(old.sealSum), -gone.sealSum, written.sealSum)),
    sourceSum: toHex(fingerprint.sum),
  };
  const added = countsByReason((reason) => (reason === 'falsePositive' ? addedRows.length : 0));
  const counts = { sourceBytes: scan.textBytes, inserted: written.rows, deleted: gone.numbers.length };
  return { manifest, dataKey, mode: 'delta', profile, ...counts, added, addedRows, blocks: blocks.finish() };
}
