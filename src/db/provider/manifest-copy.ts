// One row of a stored table carries a copy of the manifest, so that the two cannot be parted: not by a dump of the
// table alone, and not by one whose snapshot is older than the rows that it finds under the table's name.
import { sql } from 'kysely';
import { endOfRow, LENGTH_BYTES } from '../../core/format/cipher/stored-row.js';
import {
  MOST_PACKED_BYTES,
  packSealed,
  type SealedManifest,
  unpackSealed,
} from '../../core/format/manifest/sealing.js';
import { COPY_COLUMN } from '../postgres/names.js';
import type { Session } from '../postgres/session.js';
import { bytesLiteral, compile, literal, type Sql, tableId, type TableName } from '../postgres/sql.js';
import { define, onRolePath } from '../postgres/transaction.js';
import { bufferOf, viewOf } from '../../core/rows/bytes.js';
import { GUARD_PASS } from './guard.js';

const COPY = sql.id(COPY_COLUMN);
const CARRIES = sql`${COPY} IS NOT NULL`;
/** This reads the whole table. */
export async function readCopy(session: Session, table: TableName): Promise<SealedManifest | undefined> {
  const [row] = await session.query(sql<{ copy: Buffer }>`
    SELECT substr(${COPY}, 1, ${sql.lit(MOST_PACKED_BYTES)}) AS copy FROM ${tableId(table)} WHERE ${CARRIES} LIMIT 1`);
  return row && unpackSealed(row.copy);
}

/**
 * Replaces the copy, or gives it to some row if none has it. A table with no rows has no copy. Giving the `ctid`
 * where the copy was last seen spares a pass over the table.
 */
export async function writeCopy(
  session: Session,
  table: TableName,
  sealed: SealedManifest,
  seenAt?: string,
): Promise<void> {
  const name = tableId(table);
  const update = async (where: Sql): Promise<boolean> => {
    const write = sql`UPDATE ${name} SET ${COPY} = ${bytesLiteral(packSealed(sealed))} WHERE ${where}`;
    return (await session.run(compile(await onRolePath(session, write)).sql)).some(Boolean);
  };
  const { allowed } = await session.one(sql<{ allowed: boolean }>`
    SELECT has_column_privilege(${compile(name).sql}, ${COPY_COLUMN}, 'UPDATE') AS allowed, ${GUARD_PASS} AS pass`);

  // The owner of a table in place has given up the right to write to it.
  if (!allowed) await define(session, sql`GRANT UPDATE (${COPY}) ON ${name} TO CURRENT_USER`);
  const carrier = seenAt === undefined ? CARRIES : sql`ctid = ${literal(seenAt)}::pg_catalog.tid AND ${CARRIES}`;
  if (!(await update(carrier))) await update(sql`ctid = (SELECT ctid FROM ${name} LIMIT 1)`);
  if (!allowed) await define(session, sql`REVOKE UPDATE (${COPY}) ON ${name} FROM CURRENT_USER`);
}

function startOfLastRow(rows: Buffer): number {
  const view = viewOf(rows);
  let start = 0;
  for (let end; (end = endOfRow(view, start)) < rows.length;) start = end;
  return start;
}

/** Holds back the last of a stream of rows, so that it can be loaded like the others once the manifest is known. */
export class Carrier {
  private row?: Buffer;

  get isHeld(): boolean {
    return this.row !== undefined;
  }

  async *allButLast(chunks: AsyncIterable<Uint8Array>): AsyncGenerator<Uint8Array> {
    let last: Buffer | undefined;
    for await (const chunk of chunks) {
      if (last) yield last;
      last = bufferOf(chunk);
    }
    if (!last) return;
    const start = startOfLastRow(last);
    this.row = Buffer.from(last.subarray(start));
    if (start > 0) yield last.subarray(0, start);
  }

  /** The row, with the copy as one more field. */
  carrying(sealed: SealedManifest): Buffer {
    const copy = packSealed(sealed);
    const bytes = Buffer.concat([this.row!, Buffer.alloc(LENGTH_BYTES), copy]);
    bytes.writeInt16BE(bytes.readInt16BE() + 1);
    bytes.writeInt32BE(copy.length, this.row!.length);
    return bytes;
  }
}
