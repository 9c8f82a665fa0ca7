import { listCount } from '../../rows/int-list.js';
import { type ColumnSet, columnsOf } from '../column-set.js';
import { classHash, type CodedTable } from '../memory/coded-table.js';
import { profileInMemory, type InMemoryOptions } from '../memory/in-memory.js';
import { Partitioner } from '../memory/partition.js';
import type { Profile } from '../profile.js';
import type { Evidence } from './evidence.js';
import { Prover, type ProverOptions } from './prover.js';

export interface Profiled {
  profile: Profile;
  /** The `classHash` of up to `limit` of a MAS's classes of two or more rows, if profiling came across them all. */
  knownClasses(mas: ColumnSet, limit: number): Int32Array | undefined;
  /** For a table that is held whole: by row, 1 if it is in a class that `knownClasses` has given. */
  inKnownClass?: Uint8Array;
  /** That table. */
  coded?: CodedTable;
}

/** The sample is cut down for very wide tables. */
const SAMPLE_CELLS = 2_000_000;
/** A server's repeated rows are fetched while they are at most this share of the table, or this many samples. */
const FETCH_SHARE = 1 / 8;
const FETCH_SAMPLES = 10;

export function sampleSize(wantedRows: number, columnCount: number): number {
  return Math.min(wantedRows, Math.ceil(SAMPLE_CELLS / columnCount));
}

export async function profileTable(table: CodedTable, search: InMemoryOptions = {}): Promise<Required<Profiled>> {
  const partitioner = new Partitioner(table);
  const inKnownClass = new Uint8Array(table.rowCount);
  return {
    profile: await profileInMemory(table, { ...search, partitioner }),
    inKnownClass,
    coded: table,
    knownClasses(mas, limit) {
      const partition = partitioner.partition(mas);
      const columns = columnsOf(mas);
      const count = Math.min(limit, listCount(partition));
      for (const row of partition.items.subarray(0, partition.starts[count])) inKnownClass[row] = 1;
      const firstRows = partition.starts.subarray(0, count).map((start) => partition.items[start]!);
      return firstRows.map((row) => classHash(table, row, columns));
    },
  };
}

export async function profileByQuestions(
  evidence: Evidence,
  wantedRows: number,
  search: Pick<InMemoryOptions, 'signal' | 'maxLhs' | 'limits'> = {},
): Promise<Profiled> {
  const sampleRows = sampleSize(wantedRows, evidence.columnCount);
  const sample = await evidence.sample(sampleRows);
  // The sample's rows are in an order of their own.
  if (sample.rowCount === evidence.rowCount)
    return { ...(await profileTable(sample, search)), inKnownClass: undefined, coded: undefined };
  const fetchLimit = Math.ceil(Math.max(FETCH_SAMPLES * sampleRows, FETCH_SHARE * evidence.rowCount));
  const options = { ...search, sampleRows, fetchLimit };
  return prove(evidence, sample, await profileInMemory(sample, options), options);
}

/** Improves `guess`, the sample's profile, until it is the table's. */
export async function prove(
  evidence: Evidence,
  sample: CodedTable,
  guess: Profile,
  options: ProverOptions,
): Promise<Profiled> {
  const prover = new Prover(evidence, sample, guess, options);
  await prover.proveAll();
  return { profile: prover.profile, knownClasses: (mas, limit) => prover.classes.hashesOf(mas)?.subarray(0, limit) };
}
