// The ledger's cache of each stored table's stamps, and of the stored rows that stand for each block of its source.
import { randomUUID } from 'node:crypto';
import { sql } from 'kysely';
import { ByteList } from '../../core/rows/bytes.js';
import { BINARY_HEADER, BINARY_TRAILER } from '../postgres/copy/binary.js';
import type { Session } from '../postgres/session.js';
import type { TableName } from '../postgres/sql.js';
import { ledgerTables } from './tables.js';

const tables = ledgerTables.withTables<{
  _stamps: {
    stamps_id: string;
    target_address: string;
    target_schema: string;
    target_table: string;
    run_id: string;
    sealed: Buffer;
    was_idle: boolean;
  };
  _block_rows: { stamps_id: string; heap: bigint; block: number; entries: Buffer };
}>();

export interface StoredAt extends TableName {
  address: string;
  /** The run that was stored there when this one began. */
  runId?: string;
}

export interface SavedStamps {
  stampsId: string;
  sealed: Buffer;
  wasIdle: boolean;
}

export interface HeapBlocks {
  heap: bigint;
  blocks: Int32Array;
}

export interface BlockRows {
  block: number;
  entries: Buffer;
}

const BLOCKS_A_BATCH = 1000;

const columnsOf = ({
  address,
  schema,
  name,
}: StoredAt): Record<`target_${'address' | 'schema' | 'table'}`, string> => ({
  target_address: address,
  target_schema: schema,
  target_table: name,
});

const isAmong = (blocks: Int32Array): ReturnType<typeof sql<boolean>> =>
  sql<boolean>`block = ANY (${`{${blocks.join()}}`}::int4[])`;

/** By the run alone, since one provider can be reached by several addresses. */
export async function readStamps(session: Session, runId: string): Promise<SavedStamps | undefined> {
  const query = tables
    .selectFrom('_stamps')
    .select(['stamps_id as stampsId', 'sealed', 'was_idle as wasIdle'])
    .where('run_id', '=', runId);
  return (await session.query(query))[0];
}

export function readBlockRows(
  session: Session,
  stampsId: string,
  { heap, blocks }: HeapBlocks,
): AsyncGenerator<BlockRows[]> {
  const query = tables
    .selectFrom('_block_rows')
    .select(['block', 'entries'])
    .where((eb) => eb.and({ stamps_id: stampsId, heap }))
    .where(isAmong(blocks));
  return session.cursor(query, BLOCKS_A_BATCH);
}

export async function markIdle(session: Session, stampsId: string): Promise<void> {
  await session.query(tables.updateTable('_stamps').set({ was_idle: true }).where('stamps_id', '=', stampsId));
}

export async function forgetStamps(session: Session, place: StoredAt): Promise<void> {
  const deletion = tables
    .deleteFrom('_stamps')
    .where((eb) => eb.or([eb.and(columnsOf(place)), ...(place.runId ? [eb('run_id', '=', place.runId)] : [])]))
    .returning('stamps_id');
  for (const { stamps_id: stampsId } of await session.query(deletion))
    await session.query(tables.deleteFrom('_block_rows').where('stamps_id', '=', stampsId));
}

export interface StampsToSave extends Omit<SavedStamps, 'stampsId'> {
  runId: string;
  /** The saved stamps whose blocks stay, and those of their blocks that do not. */
  base?: { stampsId: string; gone: HeapBlocks[] };
  added: Iterable<{ heap: bigint; rows: BlockRows[] }>;
}

function* copyRows(stampsId: string, added: StampsToSave['added']): Generator<Uint8Array> {
  // The count of fields, and then each after its length, up to the entries.
  const head = Buffer.from(
    `0004 00000010${stampsId} 00000008${'0'.repeat(16)} 00000004${'0'.repeat(16)}`.replaceAll(/[ -]/g, ''),
    'hex',
  );
  const [heapAt, blockAt, lengthAt] = [26, 38, 42];
  yield BINARY_HEADER;
  for (const { heap, rows } of added) {
    const bytes = new ByteList();
    head.writeBigInt64BE(heap, heapAt);
    for (const { block, entries } of rows) {
      head.writeInt32BE(block, blockAt);
      head.writeInt32BE(entries.length, lengthAt);
      bytes.appendBytes(head);
      bytes.appendBytes(entries);
    }
    yield bytes.bytes();
  }
  yield BINARY_TRAILER;
}

export async function saveStamps(session: Session, place: StoredAt, saved: StampsToSave): Promise<void> {
  const { runId, sealed, wasIdle, base, added } = saved;
  const stampsId = base?.stampsId ?? randomUUID();
  const values = { run_id: runId, sealed, was_idle: wasIdle };
  if (base) {
    const update = tables
      .updateTable('_stamps')
      .set(values)
      .where((eb) => eb.and({ stamps_id: stampsId, run_id: place.runId }));
    // A run on a copy of the store may have taken them over.
    if ((await session.query(update.returning('run_id'))).length === 0) return;
  } else {
    await forgetStamps(session, place);
    await session.query(tables.insertInto('_stamps').values({ stamps_id: stampsId, ...columnsOf(place), ...values }));
  }
  for (const { heap, blocks } of base?.gone ?? []) {
    const ofHeap = tables.deleteFrom('_block_rows').where((eb) => eb.and({ stamps_id: stampsId, heap }));
    await session.query(ofHeap.where(isAmong(blocks)));
  }
  const copy = sql`COPY f2._block_rows (stamps_id, heap, block, entries) FROM STDIN (FORMAT binary)`;
  await session.copyIn(copy, copyRows(stampsId, added));
}
