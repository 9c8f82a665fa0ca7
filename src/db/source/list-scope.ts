import { sql } from 'kysely';
import type { Wanted } from '../ddl/database/describe-nodes.js';
import { invalidOption } from '../../core/errors.js';
import type { Exclusions } from '../../core/format/manifest/settings-schema.js';
import { type Relation, RELATION_COLUMNS, RELATIONS } from '../postgres/catalog.js';
import { LARGE_OBJECTS, MANIFEST_TABLE, RESERVED_PREFIX, SEAL_COLUMN } from '../postgres/names.js';
import type { Session } from '../postgres/session.js';
import { isAmong } from '../postgres/sql.js';
import { isExcludedBy, isExcludedSchemaBy, isInScope, type Scope } from '../job/table-choice.js';
import { GUARD_TRIGGER } from '../provider/guard.js';
import {
  type Candidate,
  flagFor,
  flagsToAdd,
  followedWarning,
  identifyCatalog,
  type Matches,
  matchRules,
  nameOf,
  type Patterns,
  rulesIn,
  rulesOf,
} from './exclusions.js';

// What some schemas hold. These queries may run under the role's search path.

export interface ChosenTable extends Relation {
  /** For a table that an extension makes: the condition that the user's rows meet, or nothing if all are the user's. */
  ofExtension?: string | null;
  /** Whether the role may use its schema. */
  isReachable?: boolean;
  /** The scope's exclusions, if they may concern its rows. */
  exclusions?: Exclusions;
}

/** What some schemas hold, without what is excluded. */
export interface Contents extends Wanted {
  bare: ChosenTable[];
  /** For the record of the schemas. Undefined if no pattern is given. */
  exclusions?: Exclusions;
}

export interface Listing {
  /** Those that have rows to encrypt. */
  tables: ChosenTable[];
  wanted: Contents;
  warnings: string[];
}

/** Ours are the ledger's, and those that hold nothing but copies or links. The store of tables in place is guarded. */
function listSchemas(session: Session): Promise<{ name: string; isOurs: boolean; isLink: boolean | null }[]> {
  return session.query(sql`
    SELECT nspname AS name, m.relkind = 'f' AS "isLink",
      nspname = 'f2' AND EXISTS (SELECT FROM pg_catalog.pg_class WHERE (relnamespace, relname) = (n.oid, '_migrations'))
      OR m.oid IS NOT NULL AND NOT EXISTS (SELECT FROM pg_catalog.pg_trigger WHERE (tgrelid, tgname) = (m.oid, ${GUARD_TRIGGER}))
        AND NOT EXISTS (
          SELECT FROM pg_catalog.pg_class c WHERE relnamespace = n.oid AND relkind IN ('r', 'p') AND relname !~ ${`^${RESERVED_PREFIX}`}
            AND NOT EXISTS (SELECT FROM pg_catalog.pg_attribute WHERE (attrelid, attname) = (c.oid, ${SEAL_COLUMN}))) AS "isOurs"
    FROM pg_catalog.pg_namespace n LEFT JOIN pg_catalog.pg_class m ON (m.relnamespace, m.relname) = (n.oid, ${MANIFEST_TABLE})
    WHERE nspname !~ '^(pg_|information_schema$)' ORDER BY nspname`);
}

/** A partition's rows are its root's, unless that is out of scope. */
function listRelations(session: Session, schemas: string[]): Promise<(ChosenTable & { hasColumns: boolean })[]> {
  return session.query(sql`
    SELECT ${RELATION_COLUMNS}, regexp_replace(config.condition, '^\\s*where\\M', '', 'i') AS "ofExtension",
      EXISTS (SELECT FROM pg_catalog.pg_attribute WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped) AS "hasColumns",
      pg_catalog.has_schema_privilege(n.oid, 'USAGE') AS "isReachable"
    FROM ${RELATIONS} LEFT JOIN (
      SELECT pg_catalog.unnest(extconfig), pg_catalog.unnest(extcondition) FROM pg_catalog.pg_extension) AS config (oid, condition) ON config.oid = c.oid
    WHERE n.nspname = ANY (${schemas}) AND c.relname !~ ${`^${RESERVED_PREFIX}`}
      AND CASE WHEN config.oid IS NULL THEN c.relkind IN ('r', 'p')
          AND NOT EXISTS (SELECT FROM pg_catalog.pg_depend WHERE (classid, objid, deptype) = (c.tableoid, c.oid, 'e'))
        ELSE c.relkind IN ('r', 'p', 'S') END
      AND NOT (c.relispartition AND EXISTS (
        SELECT FROM pg_catalog.pg_partition_ancestors(c.oid) a JOIN pg_catalog.pg_class p ON p.oid = a.relid::pg_catalog.oid
          JOIN pg_catalog.pg_namespace home ON home.oid = p.relnamespace
        WHERE p.oid <> c.oid AND home.nspname = ANY (${schemas})))
    ORDER BY n.nspname, c.relname`);
}

function findLargeObjects(session: Session): Promise<Relation[]> {
  return session.query(sql<Relation>`
    SELECT ${RELATION_COLUMNS} FROM ${RELATIONS}
    WHERE (n.nspname, c.relname) = (${LARGE_OBJECTS.schema}, ${LARGE_OBJECTS.name}) AND EXISTS (SELECT FROM pg_catalog.pg_largeobject_metadata)`);
}

export function patternsOf(scope: Scope | undefined, excluded?: string[]): Patterns {
  return { table: excluded, schema: scope?.excluded, 'table-data': scope?.excludedData };
}

function listCandidates(session: Session): Promise<Candidate[]> {
  const query = sql<Omit<Candidate, 'name'> & { name: string | null }>`
    SELECT c.oid, nspname AS schema, relname AS name, inhparent AS parent
    FROM ${RELATIONS} LEFT JOIN pg_catalog.pg_inherits ON inhrelid = c.oid AND relispartition
    WHERE relkind IN ('r', 'p', 'f') AND nspname !~ '^(pg_|information_schema$)' AND relname !~ ${`^${RESERVED_PREFIX}`}
    UNION ALL SELECT oid, nspname, NULL, NULL FROM pg_catalog.pg_namespace WHERE nspname !~ '^(pg_|information_schema$)'`;
  return session.query(query).then((rows) => rows.map((row) => ({ ...row, name: row.name ?? undefined })));
}

/** A reload may build a table under an excluded name and swap it in. Neither sending it nor dropping it is safe to assume. */
function refuseSwapped({ followed }: Matches, scope: Scope, patterns: Patterns): void {
  const wasStored = isAmong(scope.earlier?.tables ?? []);
  for (const { candidate, rule, formerName } of followed) {
    const table = { schema: candidate.schema, name: candidate.name ?? '' };
    const flag = rule.flag === 'table-data' ? rule.flag : 'table';
    if (formerName === nameOf(candidate) || !wasStored(table) || isExcludedBy(patterns[flag])(table)) continue;
    throw invalidOption(
      `${formerName}, which ${flagFor(rule.flag, rule.pattern)} excludes, has taken the name of the stored table ${nameOf(candidate)}.`,
      `To store it, run encrypt. To leave it out, give ${flagsToAdd(patterns, flag, table)}.`,
    );
  }
}

async function matchExclusions(
  session: Session,
  scope: Scope,
  patterns: Patterns,
): Promise<Matches & { candidates: Candidate[]; exclusions?: Exclusions }> {
  if (rulesOf(patterns).length === 0) return { ...matchRules([], []), candidates: [] };
  const [catalog, candidates] = [await identifyCatalog(session), await listCandidates(session)];
  const matches = matchRules(rulesOf(patterns, rulesIn(catalog, scope.earlier?.exclusions)), candidates);
  refuseSwapped(matches, scope, patterns);
  return { ...matches, candidates, exclusions: { catalog, rules: matches.rules } };
}

/** Only the whole database takes in the large objects and the rows of extensions' tables. */
export async function listScope(session: Session, scope: Scope, excluded?: string[]): Promise<Listing> {
  const isWholeDatabase = scope.schemas === 'all';
  const { candidates, exclusions, ...matches } = await matchExclusions(session, scope, patternsOf(scope, excluded));
  const followedSchemas = candidates.flatMap(({ oid, schema, name }) =>
    name === undefined && matches.schemas.has(oid) ? schema : [],
  );
  const [takesSchema, isExcluded, isExcludedSchema] = [
    isInScope(scope),
    isExcludedBy(excluded),
    isExcludedSchemaBy(scope.excluded),
  ];
  const all = await listSchemas(session);
  const schemas = all.flatMap(({ name, isOurs }) =>
    takesSchema(name) && !followedSchemas.includes(name) && !(isOurs && isWholeDatabase) ? name : [],
  );
  const listed = (await listRelations(session, schemas)).filter(
    (table) => !isExcluded(table) && !matches.tables.has(table.oid) && (isWholeDatabase || table.ofExtension === null),
  );
  const own = listed.filter(({ ofExtension }) => ofExtension === null);
  const takesLargeObjects =
    isWholeDatabase && !isExcludedBy([...(excluded ?? []), ...(scope.excludedData ?? [])])(LARGE_OBJECTS);
  const tables = listed
    .filter(({ kind, hasColumns }) => kind !== 'S' && hasColumns)
    .map((table) => (table.kind === 'p' || matches.rows.has(table.oid) ? { ...table, exclusions } : table));
  return {
    tables: [...tables, ...(takesLargeObjects ? await findLargeObjects(session) : [])],
    wanted: {
      schemas,
      isWholeDatabase,
      isExcluded: (schema) => isExcludedSchema(schema) || followedSchemas.includes(schema),
      tables: own,
      bare: own.filter(({ oid, hasColumns }) => !hasColumns && !matches.rows.has(oid)),
      extensionSequences: listed.flatMap(({ kind, oid }) => (kind === 'S' ? oid : [])),
      ownServers: all.flatMap(({ name, isLink }) => (isLink ? name : [])),
      excludedPartitions: candidates.flatMap(({ oid, parent }) => (parent && matches.tables.has(oid) ? oid : [])),
      isExcludedRelation: isExcluded,
      isDataExcluded: isExcludedBy(scope.excludedData),
      exclusions,
    },
    // A renamed schema's warning stands for its tables.
    warnings: matches.followed
      .filter(({ candidate: { schema, name } }) => name === undefined || !followedSchemas.includes(schema))
      .map(followedWarning),
  };
}

export const isOfExtension = ({ ofExtension }: ChosenTable): boolean => typeof ofExtension === 'string';
