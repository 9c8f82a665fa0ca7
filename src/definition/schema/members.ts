// Which relations belong with a schema's stored tables, and the state of those that a definition does not tell.
import { sql } from 'kysely';
import type { SequencePosition } from '../../manifest/schema-definition.js';
import type { Session } from '../../postgres/session.js';
import type { TableName } from '../../postgres/sql.js';
import { oidList } from '../statements.js';
import { isIn, oidOf } from './dependencies.js';
import type { Unwanted } from './pg-dump.js';

const SEQUENCES_A_QUERY = 100;

export interface Member extends TableName {
  oid: number;
}

const relationsAmong = (keys: string[]): number[] => keys.filter((key) => isIn(key, 'relation')).map(oidOf);

/** All that pg_dump need not lock: the schemas without a member, and the other tables of those with one. */
export async function listUnwanted(session: Session, members: Member[]): Promise<Unwanted & { relations: Member[] }> {
  const oids = oidList(members.map(({ oid }) => oid));
  const homes = sql`SELECT relnamespace FROM pg_class WHERE oid = ANY (${oids})`;
  const schemas = await session.query(sql<{ name: string }>`
    SELECT nspname AS name FROM pg_namespace WHERE oid NOT IN (${homes}) AND nspname !~ '^pg_' ORDER BY 1`);
  const relations = await session.query(sql<Member>`
    SELECT c.oid, nspname AS schema, relname AS name FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
    WHERE n.oid IN (${homes}) AND relkind IN ('r', 'p') AND c.oid <> ALL (${oids}) ORDER BY 2, 3`);
  return { schemas: schemas.map(({ name }) => name), relations };
}

/** A sequence knows no snapshot, so its position is never behind the rows. A standby cannot read an unlogged one. */
export async function readPositions(session: Session, keys: string[]): Promise<SequencePosition[]> {
  const sequences = await session.query(sql<{ name: string; readable: boolean }>`
    SELECT oid::regclass::text AS name,
           has_table_privilege(oid, 'SELECT') AND has_schema_privilege(relnamespace, 'USAGE')
             AND NOT (relpersistence = 'u' AND pg_is_in_recovery()) AS readable
    FROM pg_class WHERE relkind = 'S' AND oid = ANY (${oidList(relationsAmong(keys))}) ORDER BY 1`);
  const unread = sequences.filter(({ readable }) => readable);
  const positions = new Map<string, SequencePosition['position']>();
  while (unread.length > 0) {
    const reads = unread
      .splice(0, SEQUENCES_A_QUERY)
      .map(
        ({ name }) =>
          sql`SELECT ${name}::text AS name, last_value::text AS value, is_called AS called FROM ${sql.raw(name)}`,
      );
    const query = sql<{ name: string; value: string; called: boolean }>`${sql.join(reads, sql` UNION ALL `)}`;
    for (const { name, ...position } of await session.query(query)) positions.set(name, position);
  }
  return sequences.map(({ name }) => ({ name, position: positions.get(name) }));
}

/** The materialized views among `keys` that hold rows, in that order. */
export async function listPopulated(session: Session, keys: string[]): Promise<string[]> {
  const views = await session.query(sql<{ name: string }>`
    SELECT oid::regclass::text AS name
    FROM unnest(${oidList(relationsAmong(keys))}) WITH ORDINALITY AS given (oid, place) JOIN pg_class USING (oid)
    WHERE relkind = 'm' AND relispopulated ORDER BY place`);
  return views.map(({ name }) => name);
}
