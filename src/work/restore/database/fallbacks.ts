import { sql } from 'kysely';
import { isTableNamed } from '../../../db/ddl/database/select.js';
import { objectOf } from '../../../db/ddl/database/table-steps.js';
import { attempt } from '../../../db/ddl/replay.js';
import type { ColumnDefinition, SchemaObject } from '../../../core/format/manifest/schema-definition.js';
import { RESERVED_PREFIX } from '../../../db/postgres/names.js';
import type { Session } from '../../../db/postgres/session.js';
import { type AnyNode, applyEdits, parseLast, sliceBytes, tokensOf } from '../../../db/postgres/parser.js';
import { displayName, quoteName, type Sql, tableId, type TableName } from '../../../db/postgres/sql.js';
import { inSavepoint } from '../../../db/postgres/transaction.js';
import { causeOf, labelOf } from '../engine/omissions.js';
import type { Restoration } from '../engine/restoration.js';
import type { Filling } from '../rows/fill-table.js';
import { cannotRestore } from '../refusals.js';

// What an object gives up so that it can be made. Use these within `asOwnCode`.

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

interface SimplifiedColumn {
  /** The column's definition, as it can be made. */
  sql: string;
  /** What it lacks, with the statements that would mend that. */
  losses: [string, string[]][];
}

/** `others` are the table's columns, which a generated one may read. */
async function simplifyColumn(
  session: Session,
  { of, name: table }: SchemaObject,
  column: ColumnDefinition,
  others: string[],
): Promise<SimplifiedColumn> {
  const { name, type, collation, generation } = column;
  const wanted = collation ? `${type} ${collation}` : type;
  const best = await bestType(session, of!.schema, type, collation);
  const plain = `${quoteName(name)} ${best}`;
  const keepsExpression =
    generation !== null && (await canDefine(session, of!.schema, [...others, `${plain} ${generation}`].join(', ')));
  const losses: SimplifiedColumn['losses'] = [];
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
export async function simplifyColumns(
  { session, builder, omissions }: Restoration,
  objects: SchemaObject[],
): Promise<void> {
  const simplified = new Map<SchemaObject, SimplifiedColumn['losses']>();
  for (const object of [...builder.failing.keys()].filter(({ columns }) => columns)) {
    const ofTable = objects.flatMap(({ name, columns = [] }) => (name === object.name ? columns : []));
    const others = new Set<string>();
    for (const { name, type, generation } of ofTable.some((column) => column.generation) ? ofTable : [])
      if (generation === null) others.add(`${quoteName(name)} ${await bestType(session, object.of!.schema, type)}`);
    for (const column of object.columns!) {
      const { sql: text, losses } = await simplifyColumn(session, object, column, [...others]);
      if (losses.length === 0) continue;
      builder.reworded.set(
        object,
        (builder.reworded.get(object) ?? object.sql).replace(column.sql, () => text),
      );
      simplified.set(object, [...(simplified.get(object) ?? []), ...losses]);
    }
  }
  if (simplified.size > 0) await builder.retry();
  for (const [object, losses] of simplified) {
    for (const [loss, mends] of builder.failing.has(object) ? [] : losses)
      omissions.leavePart(object, mends, { reason: `its column ${loss}` }, `In ${object.name}, the column ${loss}.`);
  }
}

export function stepsOfTable(objects: SchemaObject[], table: TableName): SchemaObject[] {
  return objects.filter((object) =>
    object.of
      ? /^(TABLE|TABLE SETTING|IDENTITY OF)$/.test(object.kind) && displayName(object.of) === displayName(table)
      : isTableNamed(object, table),
  );
}

/** The last resort: a table of the stored columns, which asks nothing of its rows. Returns the object that it stands for. */
export async function makePlainTable(
  { session, omissions }: Restoration,
  objects: SchemaObject[],
  { table, manifest, whyPlain: reason = '' }: Filling,
): Promise<SchemaObject> {
  const { columns } = manifest!;
  const error = await attempt(session, async () => {
    const schemas = await session.query(sql`SELECT FROM pg_catalog.pg_namespace WHERE nspname = ${table.schema}`);
    if (schemas.length === 0) await session.query(sql`CREATE SCHEMA ${sql.id(table.schema)}`);
    const defined: Sql[] = [];
    for (const { name, type, collation } of columns) {
      const best = await bestType(session, table.schema, type, collation && `COLLATE ${collation}`);
      defined.push(sql`${sql.id(name)} ${sql.raw(best)}`);
    }
    await session.query(sql`CREATE TABLE ${tableId(table)} (${sql.join(defined)})`);
  });
  if (error)
    throw cannotRestore(
      `${displayName(table)} could not be made. ${error.problem}`,
      'Mend that, pass it by with --exclude-table',
    );
  const steps = stepsOfTable(objects, table);
  const object = { ...(steps[0] ?? objectOf('TABLE', displayName(table), [])), kind: 'TABLE' };
  const warning = `${displayName(table)} is restored as a plain table of its ${columns.length} columns. ${reason}`;
  omissions.leavePart(
    object,
    steps.map((step) => step.sql.replaceAll(/^/gm, '-- ')),
    { reason },
    warning,
  );
  return object;
}

/** A role may be allowed to make a function, and not to give it one of its settings. Returns whether any was made so. */
export async function omitFunctionSettings({ session, builder, omissions }: Restoration): Promise<boolean> {
  const known = builder.made.length;
  for (const object of [...builder.failing.keys()]) {
    const options = (await parseLast(object.sql)).CreateFunctionStmt?.options ?? [];
    const starts = options.map((node) => (node as AnyNode).DefElem!).filter(({ defname }) => defname === 'set');
    const [ownerChange = ''] = object.access;
    const ownerAt = (await tokensOf(ownerChange)).findLast(({ text }) => text === 'OWNER')?.start;
    if (starts.length === 0 || ownerAt === undefined) continue;
    const tokens = await tokensOf(object.sql);
    const settings = starts.map(({ location }) => {
      const next = tokens.find(({ start, text }) => start > location! && /^(SET|AS|BEGIN|RETURN)$/.test(text))!;
      return { start: location!, end: next.start, text: '' };
    });
    builder.reworded.set(object, applyEdits(object.sql, settings));
    await builder.make([object]);
    if (builder.failing.has(object)) builder.reworded.delete(object);
    for (const { start, end } of builder.failing.has(object) ? [] : settings) {
      const statement = sliceBytes(ownerChange, 0, ownerAt) + sliceBytes(object.sql, start, end).trim();
      const error = await attempt(session, statement);
      const cause = error && causeOf(error);
      if (cause)
        omissions.leavePart(object, [statement], cause, `The ${labelOf(object)} lacks a setting: ${cause.reason}.`);
    }
  }
  return builder.made.length > known;
}

/** Without a restrictive policy its table would show more than it did, so one that shows nothing takes its place. */
export async function leaveOutFailing({ session, builder, omissions }: Restoration): Promise<void> {
  for (const [object, error] of builder.failing) {
    const cause = causeOf(error);
    const tokens = object.kind === 'POLICY' ? await tokensOf(object.sql) : [];
    const at = tokens.findIndex(({ text }) => text === 'RESTRICTIVE');
    // What stands between CREATE POLICY and AS RESTRICTIVE.
    const policy = at > 0 && sliceBytes(object.sql, tokens[2]!.start, tokens[at - 2]!.end);
    if (!policy || (await attempt(session, `CREATE POLICY ${policy} AS RESTRICTIVE USING (false)`)))
      omissions.leaveOut(object, cause);
    else {
      const reason = `${cause.reason}, and until it is made a policy of its name lets no row pass`;
      omissions.leaveOut(object, { ...cause, reason }, [`DROP POLICY ${policy}`]);
    }
  }
}
