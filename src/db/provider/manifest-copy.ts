// One row of a stored table carries a copy of the manifest, so that the two cannot be parted: not by a dump of the
// table alone, and not by one whose snapshot is older than the rows that it finds under the table's name.
import { sql } from 'kysely';
import { endOfRow, LENGTH_BYTES } from '../../core/format/cipher/stored-row.js';
import { LIMITS } from '../../core/limits.js';
import type { SealedManifest } from '../../core/format/manifest/sealing.js';
import { COPY_COLUMN } from '../postgres/names.js';
import type { Session } from '../postgres/session.js';
import { compile, type Sql, tableId, type TableName } from '../postgres/sql.js';
import { define } from '../postgres/transaction.js';
import { bufferOf, viewOf } from '../../core/rows/bytes.js';
import { writePastGuard } from './guard.js';

const COPY = sql.id(COPY_COLUMN);
const CARRIES = sql`${COPY} IS NOT NULL`;
/** Where the run's id, the key's id, the wrapped key and the body begin. The format is the first byte. */
const [RUN_AT, KEY_ID_AT, WRAPPED_AT, BODY_AT] = [1, 37, 45, 105];

export function encodeCopy({ format, runId, keyId, wrappedKey, body }: SealedManifest): Buffer {
  return Buffer.concat([Buffer.of(format), Buffer.from(runId), keyId, wrappedKey, body]);
}

/** This reads the whole table. */
export async function readCopy(session: Session, table: TableName): Promise<SealedManifest | undefined> {
  const [row] = await session.query(sql<{ copy: Buffer }>`
    SELECT substr(${COPY}, 1, ${sql.lit(LIMITS.manifestBytes + BODY_AT)}) AS copy FROM ${tableId(table)} WHERE ${CARRIES} LIMIT 1`);
  if (!row) return undefined;
  const { copy } = row;
  return {
    format: copy[0]!,
    runId: copy.toString('latin1', RUN_AT, KEY_ID_AT),
    keyId: copy.subarray(KEY_ID_AT, WRAPPED_AT),
    wrappedKey: copy.subarray(WRAPPED_AT, BODY_AT),
    body: copy.subarray(BODY_AT),
  };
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
  const update = (where: Sql): Promise<unknown[]> =>
    writePastGuard(session, sql`UPDATE ${name} SET ${COPY} = ${encodeCopy(sealed)} WHERE ${where} RETURNING 1`);
  const { allowed } = await session.one(sql<{ allowed: boolean }>`
    SELECT has_column_privilege(${compile(name).sql}, ${COPY_COLUMN}, 'UPDATE') AS allowed`);
  // The owner of a table in place has given up the right to write to it.
  if (!allowed) await define(session, sql`GRANT UPDATE (${COPY}) ON ${name} TO CURRENT_USER`);
  const carrier = seenAt === undefined ? CARRIES : sql`ctid = ${seenAt}::tid AND ${CARRIES}`;
  if ((await update(carrier)).length === 0) await update(sql`ctid = (SELECT ctid FROM ${name} LIMIT 1)`);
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
    const copy = encodeCopy(sealed);
    const bytes = Buffer.concat([this.row!, Buffer.alloc(LENGTH_BYTES), copy]);
    bytes.writeInt16BE(bytes.readInt16BE() + 1);
    bytes.writeInt32BE(copy.length, this.row!.length);
    return bytes;
  }
}
