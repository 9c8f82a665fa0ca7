import { sql } from 'kysely';
import type { SequenceFacts } from '../../core/format/manifest/layout-schema.js';
import type { Session } from './session.js';
import { oidList, type Sql } from './sql.js';

const SEQUENCES_A_QUERY = 100;

export type Position = NonNullable<SequenceFacts['position']>;

/** Of a row of pg_sequence. */
export const SEQUENCE_OPTIONS = sql`format('INCREMENT BY %s MINVALUE %s MAXVALUE %s START WITH %s CACHE %s %sCYCLE',
  seqincrement, seqmin, seqmax, seqstart, seqcache, CASE WHEN NOT seqcycle THEN 'NO ' END)`;

export interface OwnedSequence extends SequenceFacts {
  column: string;
  oid: number;
}

/** What follows FROM for the sequences behind a table's identity and serial columns. */
export const sequencesOwnedBy = (table: Sql): Sql => sql`
  pg_depend d JOIN pg_sequence ON (d.classid, d.objid) = ('pg_class'::regclass, seqrelid)
  JOIN pg_attribute a ON (a.attrelid, a.attnum) = (d.refobjid, d.refobjsubid)
  WHERE (d.refclassid, d.refobjid) = ('pg_class'::regclass, ${table}) AND d.deptype IN ('a', 'i')`;

/** Gives `OwnedSequence`s without their positions. */
export const ownedSequences = (table: Sql): Sql => sql`
  SELECT a.attname AS column, seqrelid::int8 AS oid, ${SEQUENCE_OPTIONS} AS options, seqincrement > 0 AS ascending,
         CASE a.attidentity WHEN 'a' THEN 'always' WHEN 'd' THEN 'default' ELSE 'serial' END AS kind
  FROM ${sequencesOwnedBy(table)} ORDER BY a.attnum, d.deptype, seqrelid::regclass::text`;

export interface PlacedSequence {
  oid: number;
  /** In SQL. */
  name: string;
  /** Absent if the role may not read it. A standby cannot read an unlogged one. */
  position?: Position;
}

/** The sequences among some relations. A sequence knows no snapshot, so its position is never behind the rows. */
export async function readPositions(session: Session, relations: number[]): Promise<PlacedSequence[]> {
  if (relations.length === 0) return [];
  const sequences = await session.query(sql<PlacedSequence & { readable: boolean }>`
    SELECT oid, oid::regclass::text AS name, has_table_privilege(oid, 'SELECT') AND has_schema_privilege(relnamespace, 'USAGE')
      AND NOT (relpersistence = 'u' AND pg_is_in_recovery()) AS readable
    FROM pg_class WHERE relkind = 'S' AND oid = ANY (${oidList(relations)}) ORDER BY 2`);
  const unread = sequences.filter(({ readable }) => readable);
  const positions = new Map<number, Position>();
  while (unread.length > 0) {
    const reads = unread
      .splice(0, SEQUENCES_A_QUERY)
      .map(
        ({ oid, name }) =>
          sql`SELECT ${oid}::oid AS oid, last_value::text AS value, is_called AS called FROM ${sql.raw(name)}`,
      );
    const query = sql<Position & { oid: number }>`${sql.join(reads, sql` UNION ALL `)}`;
    for (const { oid, ...position } of await session.query(query)) positions.set(oid, position);
  }
  return sequences.map(({ oid, name }) => ({ oid, name, position: positions.get(oid) }));
}
