import { sql } from 'kysely';
import { createSchemaIfMissing } from '../../definition/plain-table.js';
import { attempt } from '../../definition/replay.js';
import type { StoredColumn } from '../../manifest/manifest-schema.js';
import type { SchemaObject } from '../../manifest/schema-definition.js';
import { RESERVED_PREFIX } from '../../postgres/names.js';
import type { Session } from '../../postgres/session.js';
import { quoteName, type Sql, tableId, type TableName } from '../../postgres/sql.js';
import { inSavepoint } from '../../postgres/transaction.js';
import type { Builder } from './builder.js';
import { causeOf, type Shortfall } from './left-out.js';

// What a table gives up so that it can be made, and can take its rows.

const SCRATCH = `${RESERVED_PREFIX}scratch`;

/** Whether the role can make a column of this definition in a schema. */
async function canDefine(session: Session, schema: string, column: string): Promise<boolean> {
  const statement = `CREATE TABLE ${quoteName(schema)}.${SCRATCH} (${column})`;
  return inSavepoint(session, false, async () => !(await attempt(session, statement)));
}

/** The most of a column's type that this database has. Any value is at home in text. */
async function bestType(session: Session, schema: string, type: string, collation?: string | null): Promise<string> {
  for (const candidate of collation ? [`${type} ${collation}`, type] : [type])
    if (await canDefine(session, schema, `value ${candidate}`)) return candidate;
  return 'pg_catalog.text';
}

/** Rewords the statements for tables that fail. With `ungenerated`, their columns also lose their expressions. */
export async function concedeColumns(
  session: Session,
  builder: Builder,
  shortfall: Shortfall,
  ungenerated: boolean,
): Promise<void> {
  for (const [object, error] of builder.failing) {
    const { columns = [], of } = object;
    let text = object.sql;
    const losses: [string[], string][] = [];
    for (const { name, sql: whole, type, collation, generation } of columns) {
      const wanted = collation ? `${type} ${collation}` : type;
      const best = await bestType(session, of!.schema, type, collation);
      const keeps = generation && !ungenerated;
      text = text.replace(whole, () => `${quoteName(name)} ${best}${keeps ? ` ${generation}` : ''}`);
      const retype = `ALTER TABLE ${object.name} ALTER COLUMN ${quoteName(name)} TYPE ${wanted} USING ${quoteName(name)}::${type}`;
      if (best !== wanted)
        losses.push([[retype], `its column "${name}" is of the type ${best}, for lack of ${wanted}`]);
      if (generation && !keeps)
        losses.push([[], `its column "${name}" has its stored values, and is no longer generated: ${causeOf(error)}`]);
    }
    if (losses.length === 0) continue;
    builder.reworded.set(object, text);
    conceded.set(object, losses);
  }
  await builder.retry();
  for (const object of builder.reworded.keys()) {
    if (builder.failing.has(object)) continue;
    for (const [statements, loss] of conceded.get(object) ?? []) {
      shortfall.leavePart(object, statements, loss);
      shortfall.warn(`In ${object.name}, ${loss}.`);
    }
    conceded.delete(object);
  }
}

/** What each reworded statement lacks, until it has run. */
const conceded = new WeakMap<SchemaObject, [string[], string][]>();

/** The last resort: a table of the stored columns, which asks nothing of its rows. */
export async function createBareTable(session: Session, table: TableName, columns: StoredColumn[]): Promise<void> {
  await createSchemaIfMissing(session, table.schema);
  const defined: Sql[] = [];
  for (const { name, type, collation } of columns)
    defined.push(
      sql`${sql.id(name)} ${sql.raw(await bestType(session, table.schema, type, collation && `COLLATE ${collation}`))}`,
    );
  await session.query(sql`CREATE TABLE ${tableId(table)} (${sql.join(defined)})`);
}
