import { randomBytes } from 'node:crypto';
import { sql } from 'kysely';
import { FORMAT } from '../../core/format/manifest/sealing.js';
import { BINARY_HEADER, BINARY_TRAILER } from '../postgres/copy/binary.js';
import { MANIFEST_TABLE, RESERVED_PREFIX, ROW_COLUMN } from '../postgres/names.js';
import { isDenied } from '../postgres/server-errors.js';
import type { Session } from '../postgres/session.js';
import { compile, tableId, type TableName } from '../postgres/sql.js';
import { define, inSavepoint, serverFacts } from '../postgres/transaction.js';
import { pastGuard } from './guard.js';
import { deletePages, hasStore, pagePrefixOf, storeOf } from './manifest-store.js';
import { storeTables } from './tables.js';

// The pages of a table's indexes lie in the store beside its manifest, which guards and carries them as it does that.

export interface PagePlace {
  segment: { name: string };
  page: number;
}

export interface StoredPage extends PagePlace {
  body: Buffer;
}

const PAGES_A_QUERY = 1000;
/** No page is longer. */
const MOST_BYTES = 8192;
const ROW_INDEX = `${RESERVED_PREFIX}rows_`;

export const pageName = (table: TableName, { segment, page }: PagePlace): string =>
  `${pagePrefixOf(table)}${segment.name}:${page}`;

/** Takes the place of the table's earlier pages. */
export async function writeIndexPages(
  session: Session,
  table: TableName,
  runId: string,
  pages: Iterable<StoredPage>,
  obsolete?: PagePlace[],
): Promise<void> {
  const names = obsolete?.map((page) => pageName(table, page));
  if (!names) await deletePages(session, table);
  else
    await pastGuard(session, () =>
      session.query(sql`DELETE FROM ${tableId(storeOf(table.schema))} WHERE table_name = ANY (${names})`),
    );
  const [format, run, nothing] = [
    Buffer.of(0, 0, 0, FORMAT),
    Buffer.from(runId.replaceAll('-', ''), 'hex'),
    Buffer.alloc(0),
  ];
  const lengthOf = (field: Buffer): Buffer => Buffer.of(0, 0, field.length >> 8, field.length & 0xff);
  function* rows(): Generator<Buffer> {
    const pieces: Buffer[] = [BINARY_HEADER];
    for (const page of pages) {
      const fields = [Buffer.from(pageName(table, page)), format, run, nothing, nothing, page.body];
      pieces.push(Buffer.of(0, fields.length), ...fields.flatMap((field) => [lengthOf(field), field]));
      if (pieces.length > PAGES_A_QUERY) yield Buffer.concat(pieces.splice(0));
    }
    yield Buffer.concat([...pieces, BINARY_TRAILER]);
  }
  const copy = sql`COPY ${tableId(storeOf(table.schema))} (table_name, format, run_id, key_id, wrapped_key, body) FROM STDIN (FORMAT binary)`;
  await pastGuard(session, () => session.copyIn(copy, rows()));
}

/** In the order asked for. A page that is missing has an empty body. */
export async function* readPages<Place extends PagePlace>(
  session: Session,
  table: TableName,
  pages: Place[],
): AsyncGenerator<Place & StoredPage> {
  const isStored = pages.length > 0 && (await hasStore(session, table.schema));
  for (let at = 0; at < pages.length; at += PAGES_A_QUERY) {
    const some = pages.slice(at, at + PAGES_A_QUERY);
    const names = some.map((page) => pageName(table, page));
    const query = storeTables(table.schema)
      .selectFrom(MANIFEST_TABLE)
      .select((eb) => [
        eb.cast<string>('table_name', 'text').as('name'),
        sql<Buffer | null>`substr(body::bytea, 1, ${sql.lit(MOST_BYTES)})`.as('body'),
      ])
      .where(sql<boolean>`table_name = ANY (${names})`)
      .limit(names.length);
    const bodies = new Map((isStored ? await session.query(query) : []).map(({ name, body }) => [name, body]));
    for (const [place, page] of some.entries()) yield { ...page, body: bodies.get(names[place]!) ?? Buffer.alloc(0) };
  }
}

/**
 * Lets the provider find rows by their numbers. They are stored in that order, so a BRIN index does it in a few pages.
 * A role that may not make one gets the same answers from a scan.
 */
export async function indexRowNumbers(session: Session, table: TableName): Promise<void> {
  const { version } = await serverFacts(session);
  const [made] = await session.query(sql<{ oid: number }>`
    SELECT i.oid FROM pg_index JOIN pg_class i ON i.oid = indexrelid
    WHERE indrelid = ${compile(tableId(table)).sql}::regclass AND starts_with(relname::text, ${ROW_INDEX})`);
  // Once deltas have reused the room of deleted rows, a range of pages holds numbers that are far apart.
  const ranges = version >= 140000 ? sql`pg_catalog.int8_minmax_multi_ops (values_per_range = 8)` : sql``;
  const create = sql`CREATE INDEX ${sql.id(ROW_INDEX + randomBytes(8).toString('hex'))} ON ${tableId(table)}
    USING brin (${sql.id(ROW_COLUMN)} ${ranges}) WITH (pages_per_range = 32, autosummarize = on)`;
  const work = (): Promise<unknown> =>
    made ? session.query(sql`SELECT brin_summarize_new_values(${made.oid}::oid::regclass)`) : define(session, create);
  await inSavepoint(session, true, work).catch((error: unknown) => {
    if (!isDenied(error)) throw error;
  });
}
