import { sql } from 'kysely';
import type { SchemaDefinition } from '../../../core/format/manifest/schema-definition.js';
import { formatCount } from '../../../core/limits.js';
import { keepShape } from '../../../db/ddl/keep-shape.js';
import { asOwnCode, attempt, runAll } from '../../../db/ddl/replay.js';
import { ADD_CONSTRAINT } from '../../../db/ddl/statements.js';
import { RELATIONS } from '../../../db/postgres/catalog.js';
import { RESERVED_PREFIX } from '../../../db/postgres/names.js';
import { constraintOf, parseLast } from '../../../db/postgres/parser.js';
import type { Session } from '../../../db/postgres/session.js';
import { displayName, type Sql, tableId } from '../../../db/postgres/sql.js';
import type { Described } from '../../../db/source/describe-source.js';
import { describeLoaded, type Load, loadRows, readsAsStored } from '../engine/load-rows.js';
import type { Restoration } from '../engine/restoration.js';
import { cannotRestore, holdsRows } from '../refusals.js';

// A table that the restore did not make: a platform's, an extension's, or one that was emptied by mistake.

/** `kept` is a table that holds other rows than the stored ones, and goes on doing so. */
export type Outcome = 'loaded' | 'same' | 'kept';

/** The stored rows are what the triggers made of the source's writes, so the triggers must not run again. */
async function loadWithoutTriggers(session: Session, load: Load, { oid }: Described): Promise<boolean> {
  const { job, table, surroundings } = load;
  const triggers = await session.query(sql<{ name: string; disable: string; enable: string }>`
    SELECT tgname AS name, format('ALTER TABLE ONLY %s DISABLE TRIGGER %I', tgrelid::regclass, tgname) AS disable,
      format('ALTER TABLE ONLY %s ENABLE %s TRIGGER %I', tgrelid::regclass, CASE tgenabled WHEN 'A' THEN 'ALWAYS' END, tgname) AS enable
    FROM pg_trigger WHERE (tgrelid = ${oid} OR tgrelid IN (SELECT relid FROM pg_partition_tree(${oid})))
      AND tgconstrindid = 0 AND tgenabled IN ('O', 'A') AND tgtype & 4 > 0 ORDER BY 1`);
  const ways: [string[], string[]][] = [
    [triggers.map(({ disable }) => disable), triggers.map(({ enable }) => enable)],
    [['SET LOCAL session_replication_role = replica'], ['SET LOCAL session_replication_role TO DEFAULT']],
  ];
  const undo = await asOwnCode(session, surroundings, async () => {
    // A table with deferred checks pending can take no ALTER TABLE and no index.
    await session.execute('SET CONSTRAINTS ALL IMMEDIATE');
    for (const [off, on] of ways) if (!(await attempt(session, () => runAll(session, off)))) return on;
    const names = triggers.map(({ name }) => name).join(', ');
    job.warn(`The role may not switch off the triggers of ${displayName(table)}, so they run for its rows: ${names}.`);
    return [];
  });
  const loaded = await loadRows(session, { ...load, freeze: false });
  await asOwnCode(session, surroundings, () => runAll(session, undo));
  return readsAsStored(load, loaded);
}

/** Whether a foreign key points to it, or is still to. Over other rows, that would tie stored rows to strangers. */
async function isReferenced(session: Session, table: Described, { afterRows }: SchemaDefinition): Promise<boolean> {
  for (const { sql: text } of afterRows.filter(({ kind }) => kind === 'FK CONSTRAINT')) {
    const { schemaname, relname } = constraintOf(await parseLast(text))?.pktable ?? {};
    if (schemaname === table.schema && relname === table.name) return true;
  }
  return (await session.query(sql`SELECT FROM pg_constraint WHERE confrelid = ${table.oid}`)).length > 0;
}

/**
 * Writes only to a table that is empty, or that an extension's script filled during this restore (`isNew`). Undefined if the
 * rows then read otherwise than they were stored.
 */
export async function fillExisting(
  session: Session,
  load: Load,
  table: Described,
  isNew: boolean,
  definition: SchemaDefinition,
): Promise<Outcome | undefined> {
  const { surroundings, spool, version } = load;
  const { columns, settings } = version.manifest;
  const name = displayName(table);
  const only = sql.raw(table.kind === 'p' ? '' : 'ONLY');
  const rows = sql`${only} ${tableId(table)} WHERE (${sql.raw(settings.where ?? 'true')}\n)`;
  const { count, mayWrite, isOwner } = await asOwnCode(session, surroundings, () =>
    session.one(sql<{ count: number; mayWrite: boolean; isOwner: boolean }>`
      SELECT pg_catalog.count(*), pg_catalog.has_any_column_privilege(${table.oid}::pg_catalog.oid, 'INSERT') AS "mayWrite",
        pg_catalog.pg_has_role((SELECT relowner FROM pg_catalog.pg_class WHERE oid = ${table.oid}), 'USAGE') AS "isOwner"
      FROM (SELECT FROM ${rows} LIMIT ${spool.rowCount + 1}) AS some_rows`),
  );
  const lacking = columns.flatMap((column) =>
    table.columns.some((own) => own.name === column.name) ? [] : column.name,
  );
  if (
    count === spool.rowCount &&
    (count === 0 || (lacking.length === 0 && (await readsAsStored(load, await describeLoaded(session, load)))))
  )
    return 'same';
  if (count > 0 && !isNew) {
    // Another role's table is the platform's own, such as its list of migrations.
    if (spool.rowCount === 0 || !mayWrite || (!isOwner && !(await isReferenced(session, table, definition))))
      return 'kept';
    throw holdsRows(
      `${session.address} already has ${name}, with other rows than the ${formatCount(spool.rowCount)} stored.`,
    );
  }
  if (lacking.length > 0)
    throw cannotRestore(`${name} is here already, without the stored columns ${lacking.join(', ')}.`, 'Add them');
  if (count > 0) await asOwnCode(session, surroundings, () => session.query(sql`DELETE FROM ${rows}`));
  return (await loadWithoutTriggers(session, load, table)) ? 'loaded' : undefined;
}

/**
 * An heir can be tied only to a parent whose checks it has. A new parent gets its own later, but one that was there has them
 * already, so the heir first inherits them from its foster parent.
 */
export async function inheritExistingChecks(
  { session, surroundings }: Restoration,
  { inheritance = [] }: SchemaDefinition,
): Promise<void> {
  const links = inheritance.flatMap(({ heir, parents }) => parents.map((parent) => ({ heir, parent })));
  if (links.length === 0) return;
  const named = (side: 'heir' | 'parent'): Sql => sql`(
    SELECT c.oid FROM ${RELATIONS} WHERE (nspname, relname) = (link -> ${side}::text ->> 'schema', link -> ${side}::text ->> 'name'))`;
  const checks = await session.query(sql<{ statement: string }>`
    SELECT DISTINCT 'ALTER TABLE ' || inhparent::regclass || ${ADD_CONSTRAINT} AS statement
    FROM json_array_elements(${JSON.stringify(links)}) AS link JOIN pg_inherits ON inhrelid = ${named('heir')}
      JOIN pg_class foster ON foster.oid = inhparent AND starts_with(foster.relname, ${RESERVED_PREFIX})
      JOIN pg_constraint k ON k.conrelid = ${named('parent')} AND contype = 'c' AND NOT connoinherit`);
  // If the rows break one, the tie fails too, and is reported.
  await asOwnCode(session, surroundings, async () => {
    for (const { statement } of checks) await attempt(session, keepShape(statement));
  });
}
