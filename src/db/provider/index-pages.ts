import { randomBytes } from 'node:crypto';
import { sql } from 'kysely';
import { MANIFEST_TABLE, RESERVED_PREFIX, ROW_COLUMN } from '../postgres/names.js';
import { isDenied } from '../postgres/server-errors.js';
import type { Session } from '../postgres/session.js';
import { compile, tableId, type TableName } from '../postgres/sql.js';
import { define, inSavepoint, serverFacts } from '../postgres/transaction.js';
import { StoreEntries } from './entries.js';
import { hasStore, pagePrefixOf } from './manifest-store.js';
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

const pageName = (table: TableName, { segment, page }: PagePlace): string =>
  `${pagePrefixOf(table)}${segment.name}:${page}`;

/** Without `obsolete`, they take the place of all the table's earlier pages. */
export async function putIndexPages(
  entries: StoreEntries,
  table: TableName,
  pages: Iterable<StoredPage>,
  obsolete?: PagePlace[],
): Promise<void> {
  if (obsolete) entries.remove(obsolete.map((page) => pageName(table, page)));
  else entries.removeStartingWith(pagePrefixOf(table));
  for (const page of pages) {
    entries.put(pageName(table, page), page.body);
    await entries.flushIfLarge();
  }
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
 * Lets the provider find rows by their numbers. They are stored in that order, so a BRIN index finds a few in a few pages.
 * The thousands that a delta deletes lie all over the table, and take a B-tree. A role that may not make an index gets
 * the same answers from a scan.
 */
export async function indexRowNumbers(
  session: Session,
  table: TableName,
  method: 'brin' | 'btree' = 'brin',
): Promise<void> {
  const { version } = await serverFacts(session);
  const made = await session.query(sql<{ oid: number; method: string }>`
    SELECT i.oid, amname AS method FROM pg_index JOIN pg_class i ON i.oid = indexrelid JOIN pg_am a ON a.oid = relam
    WHERE indrelid = ${compile(tableId(table)).sql}::regclass AND starts_with(relname::text, ${ROW_INDEX})`);
  if (made.some((index) => index.method === 'btree')) return;
  // Once deltas have reused the room of deleted rows, a range of pages holds numbers that are far apart.
  const ranges = version >= 140000 ? sql`pg_catalog.int8_minmax_multi_ops (values_per_range = 8)` : sql``;
  const shape = {
    brin: sql`brin (${sql.id(ROW_COLUMN)} ${ranges}) WITH (pages_per_range = 32, autosummarize = on)`,
    btree: sql`btree (${sql.id(ROW_COLUMN)})`,
  }[method];
  const create = sql`CREATE INDEX ${sql.id(ROW_INDEX + randomBytes(8).toString('hex'))} ON ${tableId(table)} USING ${shape}`;
  // Without statistics the planner takes the numbers for 200 values, and scans the table after all.
  const analyze = method === 'btree' ? [sql`ANALYZE ${tableId(table)} (${sql.id(ROW_COLUMN)})`] : [];
  const brin = made.find((index) => index.method === method);
  const work = (): Promise<unknown> =>
    brin
      ? session.query(sql`SELECT brin_summarize_new_values(${brin.oid}::oid::regclass)`)
      : define(session, create, ...analyze);
  await inSavepoint(session, true, work).catch((error: unknown) => {
    if (!isDenied(error)) throw error;
  });
}
