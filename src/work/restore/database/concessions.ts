import { sql } from 'kysely';
import { createSchemaIfMissing } from '../../../db/ddl/plain-table.js';
import { attempt } from '../../../db/ddl/replay.js';
import type { StoredColumn } from '../../../core/format/manifest/layout-schema.js';
import type { ColumnDefinition, SchemaObject } from '../../../core/format/manifest/schema-definition.js';
import { RESERVED_PREFIX } from '../../../db/postgres/names.js';
import type { Session } from '../../../db/postgres/session.js';
import { quoteName, type Sql, tableId, type TableName } from '../../../db/postgres/sql.js';
import { inSavepoint } from '../../../db/postgres/transaction.js';
import type { Builder } from './builder.js';
import type { Shortfall } from './left-out.js';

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

interface Concession {
  /** The column's definition, as it can be made. */
  sql: string;
  /** What it lacks, with the statements that would mend that. */
  losses: [string, string[]][];
}

/** `others` are the table's columns, which a generated one may read. */
async function concedeColumn(
  session: Session,
  { of, name: table }: SchemaObject,
  column: ColumnDefinition,
  others: string[],
): Promise<Concession> {
  const { name, type, collation, generation } = column;
  const wanted = collation ? `${type} ${collation}` : type;
  const best = await bestType(session, of!.schema, type, collation);
  const plain = `${quoteName(name)} ${best}`;
  const keepsExpression =
    generation !== null && (await canDefine(session, of!.schema, [...others, `${plain} ${generation}`].join(', ')));
  const losses: Concession['losses'] = [];
  if (best !== wanted)
    losses.push([
      `"${name}" is of the type ${best}, for lack of ${wanted}`,
      [`ALTER TABLE ${table} ALTER COLUMN ${quoteName(name)} TYPE ${wanted} USING ${quoteName(name)}::${type}`],
    ]);
  if (generation !== null && !keepsExpression)
    losses.push([`"${name}" has its stored values, since it cannot be ${generation} here`, []]);
  return { sql: keepsExpression ? `${plain} ${generation}` : plain, losses };
}

/** Makes the tables that fail with what this database has of their columns' types and expressions. */
export async function concedeColumns(
  session: Session,
  builder: Builder,
  objects: SchemaObject[],
  shortfall: Shortfall,
): Promise<void> {
  const conceded = new Map<SchemaObject, Concession['losses']>();
  for (const object of [...builder.failing.keys()].filter(({ columns }) => columns)) {
    const ofTable = objects.flatMap(({ name, columns = [] }) => (name === object.name ? columns : []));
    const others = new Set<string>();
    for (const { name, type, generation } of ofTable.some((column) => column.generation) ? ofTable : [])
      if (generation === null) others.add(`${quoteName(name)} ${await bestType(session, object.of!.schema, type)}`);
    for (const column of object.columns!) {
      const { sql: text, losses } = await concedeColumn(session, object, column, [...others]);
      if (losses.length === 0) continue;
      builder.reworded.set(
        object,
        (builder.reworded.get(object) ?? object.sql).replace(column.sql, () => text),
      );
      conceded.set(object, [...(conceded.get(object) ?? []), ...losses]);
    }
  }
  if (conceded.size > 0) await builder.retry();
  for (const [object, losses] of conceded) {
    for (const [loss, mends] of builder.failing.has(object) ? [] : losses) {
      shortfall.leavePart(object, mends, `its column ${loss}`);
      shortfall.warn(`In ${object.name}, the column ${loss}.`);
    }
  }
}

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
