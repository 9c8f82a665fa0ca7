// A table may have been encrypted with a selection, or by itself after its definition was stored.
import { sql } from 'kysely';
import { asOwnCode, attempt } from '../../../db/ddl/replay.js';
import type { Manifest } from '../../../core/format/manifest/manifest-schema.js';
import type { SchemaDefinition } from '../../../core/format/manifest/schema-definition.js';
import { type Column, listColumns, type Relation } from '../../../db/postgres/catalog.js';
import type { Session } from '../../../db/postgres/session.js';
import { compile, displayName, quoteName, tableId } from '../../../db/postgres/sql.js';
import type { Described } from '../../../db/source/describe-source.js';
import type { Load } from '../engine/load-rows.js';
import { cannotRestore } from '../refusals.js';

interface Change {
  /** What follows ALTER TABLE and its name. */
  action: string;
  warning: string;
}

/** A column without stored values is dropped, since a default or a NULL in it would pass for data. */
function changesFor(made: Column[], { columns, settings }: Manifest, isLater: boolean): Change[] {
  const changes: Change[] = [];
  for (const { name, type, collation, notNull, generated } of columns) {
    const column = made.find((candidate) => candidate.name === name);
    const alterColumn = `ALTER COLUMN ${quoteName(name)}`;
    const typed = collation === undefined ? type : `${type} COLLATE ${collation}`;
    const change = (action: string, what: string): number =>
      changes.push({ action, warning: `its column "${name}" ${what}` });
    if (!column) change(`ADD COLUMN ${quoteName(name)} ${typed}`, 'is restored with its type alone');
    if (!column || !isLater) continue;
    if (column.generated && !generated) change(`${alterColumn} DROP EXPRESSION`, 'is no longer generated');
    if (column.type !== type) change(`${alterColumn} TYPE ${typed} USING NULL`, `has the type ${type}`);
    if (column.notNull && !notNull) change(`${alterColumn} DROP NOT NULL`, 'allows NULL');
  }
  const isPartial = isLater || (settings.columns ?? settings.exclude) !== undefined;
  for (const { name } of isPartial ? made : []) {
    if (columns.some((column) => column.name === name)) continue;
    const warning = `its column "${name}" is left out, with all that depends on it`;
    changes.unshift({ action: `DROP COLUMN ${quoteName(name)} CASCADE`, warning });
  }
  return changes;
}

export function checkHoldsOwnRows(
  table: Described,
  { settings }: Manifest,
  { inheritance = [] }: SchemaDefinition,
): void {
  const name = displayName(table);
  const isParent =
    table.hasHeirs || inheritance.some(({ parents }) => parents.some((parent) => displayName(parent) === name));
  if (!settings.only && isParent)
    throw cannotRestore(
      `${name} was encrypted with the rows of the tables that inherit from it.`,
      'Run encrypt --schema',
    );
  if (table.kind === 'p' && !table.layout.isLocal)
    throw cannotRestore(
      `${name} has a foreign partition, whose server would be sent its rows again.`,
      'Use --exclude-table',
    );
}

/** A change must not reach the rows of another table, which may be loaded already. Returns what forbids it. */
async function alter(
  session: Session,
  { surroundings }: Load,
  table: Relation,
  action: string,
): Promise<string | undefined> {
  const users = await session.query(sql`
    SELECT 1 FROM pg_catalog.pg_depend JOIN pg_catalog.pg_type t ON refclassid = t.tableoid AND refobjid IN (t.oid, typarray)
    JOIN pg_catalog.pg_class c ON c.oid = typrelid
    WHERE typrelid = ${table.oid} AND deptype = 'n' AND classid IN (c.tableoid, t.tableoid)`);
  if (users.length > 0) return 'Its row type is in use.';
  const only = table.kind === 'p' ? '' : 'ONLY';
  const statement = `ALTER TABLE ${only} ${compile(tableId(table)).sql} ${action}`;
  return (await asOwnCode(session, surroundings, () => attempt(session, statement)))?.problem;
}

/** Gives a new, empty table the columns that its stored rows have. Returns what forbids that. Call it under the catalog's search path. */
export async function fitTable(
  session: Session,
  load: Load,
  table: Described,
  isLater: boolean,
): Promise<string | undefined> {
  const {
    job,
    version: { manifest },
  } = load;
  const name = displayName(table);
  // One at a time, since dropping a column takes the generated columns that read it.
  for (const done = new Set<string>(); ;) {
    const made = done.size === 0 ? table.columns : await listColumns(session, table.oid);
    const change = changesFor(made, manifest, isLater).find(({ action }) => !done.has(action));
    if (!change) return undefined;
    const obstacle = await alter(session, load, table, change.action);
    if (obstacle !== undefined) return `Its stored rows do not fit its stored definition. ${obstacle}`;
    job.warn(`${name} was encrypted with other columns than its stored definition has, so ${change.warning}.`);
    done.add(change.action);
  }
}
