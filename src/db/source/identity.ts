// What the source's catalog knows a table by, apart from its name.
import { sql } from 'kysely';
import { describeRelations } from '../postgres/catalog.js';
import type { Session } from '../postgres/session.js';
import { rowsAsJson, type TableName } from '../postgres/sql.js';

export interface NumberedColumn {
  name: string;
  number: number;
}

export interface Identity {
  oid: number;
  /** `pg_class.relkind`, with a `+` for a partition. */
  kind: string;
  columns: NumberedColumn[];
}

/** In the order of `names`. */
export async function identifyTables(session: Session, names: TableName[]): Promise<(Identity | undefined)[]> {
  if (names.length === 0) return [];
  const columns = sql`
    SELECT attname AS name, attnum AS number FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped ORDER BY attnum`;
  const found = await describeRelations<{ isPartition: boolean; columns: NumberedColumn[] }>(
    session,
    names,
    sql`c.relispartition AS "isPartition", ${rowsAsJson(columns)} AS columns`,
  );
  return found.map(
    (table) => table && { oid: table.oid, kind: table.kind + (table.isPartition ? '+' : ''), columns: table.columns },
  );
}

/** The transaction's snapshot, as text. */
export async function currentSnapshot(session: Session): Promise<string> {
  return (await session.one(sql<{ snapshot: string }>`SELECT pg_current_snapshot()::text AS snapshot`)).snapshot;
}

/** Whether `other` sees a transaction that `snapshot` does not. Both are of one cluster. */
export function isBehind(snapshot: string, other: string): boolean {
  const parse = (text: string): { next: bigint; running: string[] } => {
    const [, next, running] = text.split(':');
    return { next: BigInt(next!), running: running ? running.split(',') : [] };
  };
  const [own, theirs] = [parse(snapshot), parse(other)];
  return theirs.next > own.next || own.running.some((id) => BigInt(id) < theirs.next && !theirs.running.includes(id));
}
