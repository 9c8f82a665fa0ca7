import { sql } from 'kysely';
import type { F2Error } from '../../../core/errors.js';
import type { SchemaDefinition } from '../../../core/format/manifest/schema-definition.js';
import { describeOrigin } from '../../../db/ddl/database/own-settings.js';
import { isRejection } from '../../../db/ddl/replay.js';
import { describeRelations, withFamily } from '../../../db/postgres/catalog.js';
import type { Session } from '../../../db/postgres/session.js';
import { displayName, rowsAsJson, type TableName } from '../../../db/postgres/sql.js';
import { describeTypes } from '../../../db/postgres/type-definitions.js';
import { localeOf } from '../copy/stored-contents.js';
import { isOfExtension } from '../copy/take-rows.js';
import { countScans } from '../rows/try-out.js';
import type { Prober } from '../rows/workspace.js';
import { unsupported } from '../sql/sql-text.js';
import type { Facts } from '../sql/statement-facts.js';
import type { Input, Resolved } from './resolve-query.js';
import { columnsOf } from './temporary-tables.js';

// Where temporary tables in the owner's database might not answer as the source would have.

export interface Doubts {
  /** Whether the query uses nothing but the tables' rows and what is built in. */
  isPlain: boolean;
  /** Why temporary tables must not answer. */
  refusal?: F2Error;
  /** What must be said if they do. */
  warning?: string;
}

/** The words of built-in functions and types that look into the catalog. */
const OF_CATALOG =
  /^((pg|has)_.*\(|to_reg.*\(|(obj|col)_description\(|format_type\(|current_schemas?\(?|reg(class|type|proc.*|oper.*|namespace|collation|config|dictionary)|tableoid)$/;
const REMEDY = 'Give the role CREATEDB, and name no live table.';
const IN_THE_SELECT = `Write the function's query into the SELECT. Or store the function with its schema. ${REMEDY}`;

export async function findDoubts(
  source: Session,
  resolved: Resolved,
  facts: Facts,
  definitions: SchemaDefinition[],
): Promise<Doubts> {
  const { inputs, hashPartition, namesCatalog, liveTables, hasStandIn } = resolved;
  const columns = inputs.flatMap(columnsOf);
  const words = [...facts.words];
  const called = words.flatMap((word) =>
    word.endsWith('(') ? word.slice(0, -1) : word.startsWith('.') ? word.slice(1) : [],
  );
  // The server prints a name that is not built in with its schema.
  const types = columns.flatMap(({ type, collation }) => (collation === undefined ? type : [type, collation]));
  const hasOwnType = types.some((type) => type.includes('.') || OF_CATALOG.test(type));
  const { namesOwn, hasText, hasUncheckedDomain } = await source.one(sql<Record<string, boolean>>`
    SELECT EXISTS (SELECT FROM pg_proc WHERE proname = ANY (${called}) AND oid >= 16384
                   UNION ALL SELECT FROM pg_operator WHERE oprname = ANY (${words}) AND oid >= 16384 AND NOT ${isOfExtension('pg_operator', sql`pg_operator.oid`)}
                   UNION ALL SELECT FROM pg_type WHERE typname = ANY (${[...facts.types]}) AND oid >= 16384) AS "namesOwn",
      EXISTS (SELECT FROM pg_type WHERE typcategory NOT IN ('B', 'D', 'N', 'T') AND typname NOT IN ('uuid', 'bytea')
              AND oid IN (SELECT to_regtype(name) FROM unnest(${hasOwnType ? [] : columns.map(({ type }) => type)}::text[]) AS name)) AS "hasText",
      EXISTS (SELECT FROM pg_constraint WHERE contypid <> 0 AND NOT convalidated) AS "hasUncheckedDomain"`);
  const locale = localeOf(definitions, inputs);
  const hasOtherLocale = locale !== undefined && locale !== (await describeOrigin(source)).locale;
  const sortsOtherwise = hasOtherLocale && (hasText || hasOwnType);
  const otherOrder = `${source.address} sorts text otherwise than the source did.`;
  const refusal =
    (hashPartition &&
      unsupported(`${displayName(hashPartition)} is a hash partition.`, `Query its root. Or: ${REMEDY}`)) ??
    (sortsOtherwise
      ? unsupported(otherOrder, `Give a --source that was created with ${locale}. Or: ${REMEDY}`)
      : namesCatalog && liveTables.length === 0
        ? unsupported('The catalog of --source does not describe the stored tables.', REMEDY)
        : undefined);
  const mayHaveChanged =
    definitions.length > 0
      ? hasOwnType || namesOwn
      : hasOwnType && (hasUncheckedDomain || (await lacksTypes(source, inputs)));
  const isDoubtful =
    mayHaveChanged ||
    hasOtherLocale ||
    hasStandIn ||
    facts.hasHiddenReads ||
    words.some((word) => OF_CATALOG.test(word));
  const warning = hasOtherLocale ? `${otherOrder} Any text that the query itself makes follows its order.` : undefined;
  return { isPlain: !refusal && !isDoubtful, refusal, warning };
}

/** Whether the owner's database has a type otherwise than it was stored, or not at all. */
async function lacksTypes(source: Session, inputs: Input[]): Promise<boolean> {
  const manifests = inputs.map(({ manifest }) => manifest);
  const live = await describeTypes(
    source,
    manifests.flatMap(({ columns }) => columns),
  );
  return manifests.some(({ types = [] }) => types.some((statement) => !live.includes(statement)));
}

/** Runs `work`, and refuses its answer if a function has read a live table, or a ciphertext, under a stored name. */
export async function refuseHiddenReads(
  source: Session,
  prober: Prober,
  stored: TableName[],
  work: () => Promise<void>,
): Promise<void> {
  const family = sql`${withFamily(sql`c.oid`)} SELECT oid, nspname AS schema, relname AS name
    FROM family JOIN pg_class USING (oid), LATERAL (SELECT nspname FROM pg_namespace WHERE oid = relnamespace) AS home`;
  const found = await describeRelations<{ family: (TableName & { oid: string })[] }>(
    source,
    stored,
    sql`${rowsAsJson(family)} AS family`,
  );
  const live = found.flatMap((table) => table?.family ?? []);
  // A function's plan may hold what it read when the query was explained.
  await source.execute('DISCARD PLANS');
  const oids = [...new Set(live.map(({ oid }) => Number(oid)))];
  const before = await countScans(prober, oids);
  await work().catch((error: unknown) => {
    if (!isRejection(error, /^42P01$/)) throw error;
    throw unsupported(`A function reads a table by itself, and finds no stored one. ${error.problem}`, IN_THE_SELECT);
  });
  const after = await countScans(prober, oids);
  const read = live.find(({ oid }) => !before || before.get(Number(oid)) !== after?.get(Number(oid)));
  if (read)
    throw unsupported(
      `A function reads ${displayName(read)} by itself, and would not get its stored rows.`,
      IN_THE_SELECT,
    );
}
