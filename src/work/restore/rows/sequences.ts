import { sql } from 'kysely';
import type { SchemaDefinition, SequencePosition } from '../../../core/format/manifest/schema-definition.js';
import { objectOf } from '../../../db/ddl/database/table-steps.js';
import { quoted } from '../../../db/ddl/kinds/kind.js';
import { attempt } from '../../../db/ddl/replay.js';
import { describeRelations } from '../../../db/postgres/catalog.js';
import { ownedSequences } from '../../../db/postgres/sequences.js';
import type { Session } from '../../../db/postgres/session.js';
import { oidList, type Sql } from '../../../db/postgres/sql.js';
import { causeOf } from '../engine/omissions.js';
import type { Restoration } from '../engine/restoration.js';
import type { Filling } from './fill-table.js';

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

export async function findSequences(session: Session, sequences: SequencePosition[]): Promise<Set<string>> {
  const found = await session.query(sql<{ name: string }>`
    SELECT name FROM pg_class c, CAST(c.oid::regclass AS text) AS name
    WHERE relkind = 'S' AND name = ANY (${sequences.map(({ name }) => name)})`);
  return new Set(found.map(({ name }) => name));
}

type Filled = Pick<Filling, 'table' | 'isLater' | 'outcome'>;

/** The tables that took rows, and those of them whose rows are later than the positions. */
async function findLoaded(session: Session, fillings: Filled[]): Promise<{ tables: number[]; later: number[] }> {
  const loaded = fillings.filter(({ outcome }) => outcome === 'loaded');
  const found = await describeRelations(
    session,
    loaded.map(({ table }) => table),
    sql`NULL`,
  );
  const tables = found.map((table) => table!.oid);
  return { tables, later: tables.filter((_, index) => loaded[index]!.isLater) };
}

interface Sequenced {
  definition: SchemaDefinition;
  fillings: Filled[];
  oldSequences: Set<string>;
}

/** Call these under the catalog's search path. */
export async function positionNewSequences(
  session: Session,
  { definition, fillings, oldSequences }: Sequenced,
): Promise<void> {
  const existing = await findSequences(session, definition.sequences);
  const { tables, later } = await findLoaded(session, fillings);
  for (const { name, position } of definition.sequences) {
    if (!existing.has(name) || oldSequences.has(name)) continue;
    if (position) await session.query(sql`SELECT setval(${name}, ${position.value}, ${position.called})`);
    if (!position || later.length > 0) await advancePastValues(session, name, position ? later : tables);
  }
}

/** A sequence that was there before is moved only if it is among the `chosen` objects, or numbers a table that took rows. */
export async function advanceOldSequences(
  { session, omissions }: Restoration,
  chosen: SchemaDefinition,
  { fillings, oldSequences }: Sequenced,
): Promise<void> {
  if (oldSequences.size === 0) return;
  const { tables, later } = await findLoaded(session, fillings);
  const owned = await session.query(sql<{ name: string }>`
    SELECT s.oid::regclass::text AS name FROM unnest(${oidList(tables)}) AS t (oid), LATERAL (${ownedSequences(sql`t.oid`)}) AS s`);
  const wanted = new Set(
    [...owned, ...chosen.beforeRows.filter(({ kind }) => kind === 'SEQUENCE')].map(({ name }) => name),
  );
  for (const { name, position } of chosen.sequences) {
    if (!oldSequences.has(name) || (chosen.origin && !wanted.has(name))) continue;
    const error = await attempt(session, async () => {
      if (position?.called) await advance(session, name, sql`${position.value}::numeric`);
      if (!position || later.length > 0) await advancePastValues(session, name, position ? later : tables);
    });
    const cause = error && causeOf(error);
    const statements = position ? [`SELECT pg_catalog.setval(${quoted(name)}, ${position.value})`] : [];
    if (cause)
      omissions.leavePart(
        objectOf('POSITION OF', name, []),
        statements,
        cause,
        `${name} is not moved on: ${cause.reason}.`,
      );
  }
}
