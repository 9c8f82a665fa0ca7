import { sql } from 'kysely';
import { listFamily } from '../../../db/ddl/family.js';
import { asOwnCode, attempt, runAll, type Surroundings } from '../../../db/ddl/replay.js';
import { attachment, type Statements, statementsOf } from '../../../db/ddl/statements.js';
import { revalidate, listRevalidations } from '../../../db/ddl/revalidation.js';
import type { SchemaDefinition } from '../../../core/format/manifest/schema-definition.js';
import { RELATIONS, requireTable } from '../../../db/postgres/catalog.js';
import type { Session } from '../../../db/postgres/session.js';
import { displayName, givenNames, quoteName, type TableName } from '../../../db/postgres/sql.js';
import { inSavepoint } from '../../../db/postgres/transaction.js';
import { type Load, loadRows } from '../engine/load-rows.js';

// A generated column's function may have changed since its values were computed. The values are the data, so they win.

/** The tables that inheritance will tie to this one, in which a column is generated in all or in none. */
function relativesOf({ inheritance = [] }: SchemaDefinition, table: TableName): TableName[] {
  const relatives = new Map([[displayName(table), table]]);
  for (const [name] of relatives)
    for (const { heir, parents } of inheritance)
      if ([heir, ...parents].some((other) => displayName(other) === name))
        for (const other of [heir, ...parents]) relatives.set(displayName(other), other);
  return [...relatives.values()];
}

/** The server does not drop an expression through more than one level of partitions, so they are parted meanwhile. */
async function ungenerate(
  session: Session,
  tables: TableName[],
  column: string,
  surroundings: Surroundings,
): Promise<void> {
  const tops = await session.query(sql<{ oid: number }>`
    WITH RECURSIVE above (oid) AS (
      SELECT c.oid FROM ${givenNames(tables)} JOIN (${RELATIONS}) ON (nspname, relname) = (given.schema, given.name)
      UNION SELECT inhparent FROM above JOIN pg_inherits ON inhrelid = above.oid)
    SELECT oid FROM above JOIN pg_attribute ON attrelid = oid WHERE (attname, attgenerated, attinhcount) = (${column}, 's', 0)`);
  const family = await listFamily(
    session,
    tops.map(({ oid }) => oid),
  );
  const inner = family.filter(({ kind, oid, root }) => kind === 'p' && oid !== root);
  const oids = inner.map(({ oid }) => oid);
  const detachment: Statements = sql`SELECT format('ALTER TABLE %s DETACH PARTITION %s', inhparent::regclass, t.oid::regclass) FROM pg_inherits WHERE inhrelid = t.oid`;
  const [detach, attach] = [
    await statementsOf(session, oids, [detachment]),
    await statementsOf(session, oids, [attachment]),
  ];
  const drops = [...family.filter(({ oid, root }) => oid === root), ...inner].map(
    ({ id }) => `ALTER TABLE ${id} ALTER COLUMN ${quoteName(column)} DROP EXPRESSION`,
  );
  await asOwnCode(session, surroundings, () => runAll(session, [...detach.values(), drops, ...attach.values()].flat()));
}

/** Makes plain columns of those that would not get their stored values again, and returns why for each. Call it under the catalog's search path. */
export async function ungenerateStale(
  session: Session,
  load: Load,
  definition: SchemaDefinition,
): Promise<Map<string, string>> {
  const { table, surroundings } = load;
  const family = await listFamily(session, [(await requireTable(session, table)).oid]);
  const checks = (await listRevalidations(session, family)).filter(({ generated }) => generated !== null);
  const stale = new Map<string, string>();
  if (checks.length === 0) return stale;
  const tryValues = async (): Promise<void> => {
    for (const column of new Set(checks.map(({ generated }) => generated!)))
      await ungenerate(session, [table], column, surroundings);
    await loadRows(session, load);
    await asOwnCode(session, surroundings, async () => {
      for (const check of checks) {
        const cause = stale.has(check.generated!) ? undefined : await revalidate(session, check);
        if (cause !== undefined) stale.set(check.generated!, cause ? `would fail.${cause}` : 'would differ.');
      }
    });
  };
  await attempt(session, async () => {
    await inSavepoint(session, false, tryValues);
    for (const column of stale.keys()) await ungenerate(session, relativesOf(definition, table), column, surroundings);
  });
  return stale;
}
