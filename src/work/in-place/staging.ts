// The table that the ciphertext is written to, until it takes its source's name.
import { sql } from 'kysely';
import { COUNT_BYTES, LENGTH_BYTES } from '../../core/format/cipher/stored-row.js';
import type { Column } from '../../db/postgres/catalog.js';
import { RESERVED_PREFIX, ROW_COLUMN } from '../../db/postgres/names.js';
import type { Session } from '../../db/postgres/session.js';
import { tableId, type TableName } from '../../db/postgres/sql.js';
import { define, serverFacts } from '../../db/postgres/transaction.js';
import { bufferOf } from '../../core/rows/bytes.js';
import { loadStoredRows } from '../../db/provider/stored-rows.js';
import { hasSpareRoom } from '../../db/provider/stored-cells.js';
import { createStoredTable } from '../../db/provider/stored-table.js';
import { setLogged } from './unpublished.js';

/** Holds the cells of the one column that is generated from it. */
const CELL_COLUMN = `${RESERVED_PREFIX}cell`;

/** By the first row. pg_dump does not ask for a column that was generated in the source. */
function narrowestColumn(columns: Column[], rows: Buffer | undefined): string | undefined {
  let at = COUNT_BYTES;
  const sized = columns.map(({ name, generated }) => {
    const width = rows?.readInt32BE(at) ?? 0;
    at += LENGTH_BYTES + width;
    return { name, generated, width };
  });
  return sized.filter(({ generated }) => !generated).sort((a, b) => a.width - b.width)[0]?.name;
}

/** From version 18 on, a published table whose replica identity has a generated column takes no UPDATE of its manifest. */
async function identifyByNumber(session: Session, staging: TableName): Promise<void> {
  if ((await serverFacts(session)).version < 180000) return;
  const [table, index] = [tableId(staging), sql.id(`${staging.name}_key`)];
  await define(
    session,
    sql`CREATE UNIQUE INDEX ${index} ON ${table} (${sql.id(ROW_COLUMN)})`,
    sql`ALTER TABLE ${table} REPLICA IDENTITY USING INDEX ${index}`,
  );
}

/**
 * Creates the table and loads it. One of its columns is generated, which COPY refuses to give: so a pg_dump whose snapshot
 * shows the source fails, where it would fill the source's definition with ciphertext.
 */
export async function loadStaging(
  session: Session,
  staging: TableName,
  columns: Column[],
  rows: AsyncIterable<Uint8Array>,
  unlogged: boolean,
): Promise<number> {
  const chunks = rows[Symbol.asyncIterator]();
  const first = await chunks.next();
  async function* all(): AsyncGenerator<Uint8Array> {
    if (first.done) return;
    yield first.value;
    yield* { [Symbol.asyncIterator]: () => chunks };
  }
  const names = columns.map(({ name }) => name);
  const copied = hasSpareRoom(names.length)
    ? narrowestColumn(columns, first.done ? undefined : bufferOf(first.value))
    : undefined;
  await createStoredTable(
    session,
    staging,
    names,
    copied === undefined ? undefined : { name: copied, from: CELL_COLUMN },
  );
  // An event trigger may have turned it on. The table has no grants that it could narrow.
  await define(session, sql`ALTER TABLE ${tableId(staging)} DISABLE ROW LEVEL SECURITY, NO FORCE ROW LEVEL SECURITY`);
  if (unlogged) await setLogged(session, [staging], false);
  const loaded = await loadStoredRows(
    session,
    staging,
    names.map((name) => (name === copied ? CELL_COLUMN : name)),
    all(),
    true,
  );
  if (copied !== undefined) await identifyByNumber(session, staging);
  return loaded;
}
