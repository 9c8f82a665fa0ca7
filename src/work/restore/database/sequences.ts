import { sql } from 'kysely';
import type { SequencePosition } from '../../../core/format/manifest/schema-definition.js';
import type { Session } from '../../../db/postgres/session.js';
import { oidList, type Sql } from '../../../db/postgres/sql.js';

/** Moves a sequence on to `value`, and never back: another schema may share it, and be further on. */
async function advance(session: Session, name: string, value: Sql): Promise<void> {
  await session.query(sql`
    SELECT setval(seqrelid, value::bigint) FROM pg_sequence, ${sql.raw(name)} AS now, (SELECT ${value}) AS given (value)
    WHERE seqrelid = ${name}::regclass AND value BETWEEN seqmin AND seqmax
      AND sign(seqincrement) * sign(value - now.last_value::numeric) >= CASE WHEN now.is_called THEN 1 ELSE 0 END`);
}

/** Past every value in the columns of `tables` that draw on it. */
async function advancePastValues(session: Session, name: string, tables: number[]): Promise<void> {
  const columns = await session.query(sql<{ query: string }>`
    SELECT format('(SELECT %s(%I)::numeric FROM %s)', CASE WHEN seqincrement > 0 THEN 'max' ELSE 'min' END, attname, attrelid::regclass) AS query
    FROM pg_sequence, pg_attribute JOIN pg_type t ON t.oid = atttypid
    WHERE seqrelid = ${name}::regclass AND attrelid = ANY (${oidList(tables)})
      AND coalesce(nullif(typbasetype, 0), t.oid) = ANY ('{int2,int4,int8,numeric}'::regtype[])
      AND (attrelid, attnum) IN (
        SELECT refobjid, refobjsubid FROM pg_depend WHERE (classid, objid, refclassid) = ('pg_class'::regclass, seqrelid, 'pg_class'::regclass)
        UNION SELECT adrelid, adnum FROM pg_attrdef a JOIN pg_depend ON (classid, objid) = (a.tableoid, a.oid)
              WHERE (refclassid, refobjid) = ('pg_class'::regclass, seqrelid))`);
  for (const { query } of columns) await advance(session, name, sql.raw(query));
}

export interface SequenceState {
  /** The sequences that were here before the restore. */
  present: Set<string>;
  tables: number[];
  /** The tables whose rows are later than the positions. */
  later: number[];
}

export async function findSequences(session: Session, sequences: SequencePosition[]): Promise<Set<string>> {
  const found = await session.query(sql<{ name: string }>`
    SELECT name FROM pg_class c, CAST(c.oid::regclass AS text) AS name
    WHERE relkind = 'S' AND name = ANY (${sequences.map(({ name }) => name)})`);
  return new Set(found.map(({ name }) => name));
}

/** Call it with only pg_catalog on the search path. */
export async function positionSequences(
  session: Session,
  sequences: SequencePosition[],
  { present, tables, later }: SequenceState,
): Promise<void> {
  const existing = await findSequences(session, sequences);
  for (const { name, position } of sequences.filter((sequence) => existing.has(sequence.name))) {
    if (position && !present.has(name))
      await session.query(sql`SELECT setval(${name}, ${position.value}, ${position.called})`);
    else if (position?.called) await advance(session, name, sql`${position.value}::numeric`);
    if (!position || later.length > 0) await advancePastValues(session, name, position ? later : tables);
  }
}
