// A stamp is the count of some visible rows, and a sum of hashes of their (ctid, xmin). A committed row version never
// changes, and no other has its place and its transaction, so equal stamps on one footing mean equal rows.
import { createHash } from 'node:crypto';
import { sql } from 'kysely';
import { literal, type Sql, tableId } from '../../postgres/sql.js';
import { serverFacts, withSettings } from '../../postgres/transaction.js';
import { selectList, type Source } from '../source.js';
import type { Member } from './footing.js';

/** A member that holds rows. */
export interface Heap extends Member {
  /** A hash of all that its rows' text depends on. */
  footing: string;
}

/** One heap's stamps, by block. */
export interface BlockStamps {
  footing: string;
  counts: Uint16Array;
  sums: BigUint64Array;
}

export interface Stamps {
  rows: number;
  /** The stamp of all rows, hashed together with the footing. */
  table: string;
  /** By heap. */
  blocks?: BlockStamps[];
}

/** 64 GiB of the usual blocks, whose stamps take 80 MiB. */
const MOST_BLOCKS = 2 ** 23;
const FIRST_WITH_TID_RANGES = 140000;
const BLOCKS_A_QUERY = 2 ** 17;
const BLOCK = sql.id('_f2_block');

const hashOf = (parts: unknown[]): string => createHash('sha256').update(JSON.stringify(parts)).digest('hex');

/** Undefined unless stamps can vouch for all of the source's rows. */
export function heapsOf(source: Source, family: Member[] | undefined): Heap[] | undefined {
  const { table, only, parts, columns, encoding, timeZone } = source;
  const members = family?.filter(({ oid }) => !only || oid === table.oid);
  const root = members?.find(({ oid }) => oid === table.oid);
  if (!members || !root || parts || members.some(({ footing }) => footing === undefined)) return undefined;
  const shared = hashOf([root.footing, columns.map(({ name }) => name), encoding, timeZone]);
  return members.flatMap((member) =>
    member.holdsRows ? { ...member, footing: hashOf([shared, member.footing]) } : [],
  );
}

// These queries may run under the role's search path, for the condition's sake, so they qualify every name.

/** No cast leads from xid to a number, but `age` does. It counts back from a transaction that this finds. */
const AGE_ORIGIN = sql`
  SELECT pg_catalog.int84pl(next::pg_catalog.text::pg_catalog.int8, pg_catalog.age(pg_catalog.xid(next)))
  FROM pg_catalog.pg_snapshot_xmax(pg_catalog.pg_current_snapshot()) AS next`;

/** The hash of a ctid is seeded with the row's whole transaction id and its heap's OID. */
function stampColumns(heap: Heap | undefined): Sql {
  const seed = (oid: Sql): Sql =>
    sql`pg_catalog.int8pl((${AGE_ORIGIN}), pg_catalog.int8shl(${oid}::pg_catalog.int8, 30))`;
  const base = heap ? sql`(SELECT ${seed(sql.lit(heap.oid))})` : seed(sql`tableoid`);
  return sql`pg_catalog.count(*) AS rows,
    pg_catalog.sum(pg_catalog.hashtidextended(ctid, pg_catalog.int84mi(${base}, pg_catalog.age(xmin)))) AS sum`;
}

/** The line break ends any comment in the condition. */
const conditionOf = ({ where = 'true' }: Source): Sql => sql`(${sql.raw(where)}\n)`;

function tableStamp(heaps: Heap[], rows: number, sum: bigint): Stamps {
  return { rows, table: hashOf([heaps.map(({ footing }) => footing), rows, String(BigInt.asUintN(64, sum))]) };
}

/** It stamps only the rows that meet the condition, so it holds whatever the condition depends on. */
export async function stampTable(source: Source, heaps: Heap[]): Promise<Stamps> {
  const { session, table, only } = source;
  const { rows, sum } = await session.one(sql<{ rows: number; sum: string | null }>`
    SELECT ${stampColumns(heaps.length === 1 ? heaps[0] : undefined)}
    FROM ${only ? sql`ONLY` : sql``} ${tableId(table)} WHERE ${conditionOf(source)}`);
  return tableStamp(heaps, rows, BigInt(sum ?? 0));
}

/** The rows of the block `BLOCK`. The CASE keeps the planner from reading them by an index that fits the condition. */
function inBlock(source: Source, heap: Heap): Sql {
  const edge = (offset: number): Sql => sql`pg_catalog.format('(%s,${sql.lit(offset)})', ${BLOCK})::pg_catalog.tid`;
  return sql`ONLY ${tableId(heap)} WHERE ctid OPERATOR(pg_catalog.>=) ${edge(0)} AND ctid OPERATOR(pg_catalog.<=) ${edge(0xffff)}
    AND CASE WHEN ${conditionOf(source)} THEN true ELSE false END`;
}

/** A sequential scan for each block would take for ever, whatever the server's cost settings say. */
export function readingBlocks<T>({ session }: Source, work: () => Promise<T>): Promise<T> {
  return withSettings(session, { enable_tidscan: 'on', enable_seqscan: 'off' }, work);
}

/** What follows FROM for the rows of some blocks, block after block: only a nested loop can run it. */
export function rowsInBlocks(source: Source, heap: Heap, blocks: Int32Array): Sql {
  return sql`pg_catalog.unnest(${literal(`{${blocks.join()}}`)}::pg_catalog.int4[]) AS ${BLOCK},
    LATERAL (SELECT ${selectList(source.columns)} FROM ${inBlock(source, heap)} OFFSET 0) AS _f2_rows`;
}

async function stampHeap(source: Source, heap: Heap, blockCount: number): Promise<BlockStamps> {
  const stamps = { footing: heap.footing, counts: new Uint16Array(blockCount), sums: new BigUint64Array(blockCount) };
  for (let first = 0; first < blockCount; first += BLOCKS_A_QUERY) {
    const last = Math.min(blockCount, first + BLOCKS_A_QUERY) - 1;
    const { listed } = await source.session.one(sql<{ listed: string | null }>`
      SELECT pg_catalog.string_agg(pg_catalog.concat_ws(' ', ${BLOCK}, rows, sum), ' ') AS listed
      FROM pg_catalog.generate_series(${sql.lit(first)}, ${sql.lit(last)}) AS ${BLOCK},
        LATERAL (SELECT ${stampColumns(heap)} FROM ${inBlock(source, heap)}) AS _f2_stamp WHERE sum IS NOT NULL`);
    const fields = listed?.split(' ') ?? [];
    for (let at = 0; at < fields.length; at += 3) {
      const block = Number(fields[at]);
      stamps.counts[block] = Number(fields[at + 1]);
      stamps.sums[block] = BigInt(fields[at + 2]!);
    }
  }
  return stamps;
}

/** Undefined if the blocks are too many, or cannot be read one by one. */
export async function stampBlocks(source: Source, heaps: Heap[]): Promise<Required<Stamps> | undefined> {
  const { session } = source;
  if ((await serverFacts(session)).version < FIRST_WITH_TID_RANGES || !heaps.every(({ isReadable }) => isReadable))
    return undefined;
  // The files are measured after the snapshot was taken, so they hold every row that it sees.
  const sizes = await session.query(sql<{ count: number }>`
    SELECT pg_catalog.int8div(pg_catalog.pg_relation_size(oid), pg_catalog.current_setting('block_size')::pg_catalog.int8) AS count
    FROM pg_catalog.unnest(${`{${heaps.map(({ oid }) => oid).join()}}`}::pg_catalog.oid[]) WITH ORDINALITY AS given (oid, place) ORDER BY place`);
  if (sizes.reduce((total, { count }) => total + count, 0) > MOST_BLOCKS) return undefined;
  const blocks: BlockStamps[] = [];
  await readingBlocks(source, async () => {
    for (const [place, heap] of heaps.entries()) blocks.push(await stampHeap(source, heap, sizes[place]!.count));
  });
  let [rows, sum] = [0, 0n];
  for (const { counts, sums } of blocks) {
    for (const count of counts) rows += count;
    for (const own of sums) sum += own;
  }
  return { ...tableStamp(heaps, rows, sum), blocks };
}
