// A table's rows may break rules that the server enforces on new rows, and then they could not be loaded again.
import { sql } from 'kysely';
import { refused } from '../../core/errors.js';
import type { Session } from '../postgres/session.js';
import { oidList } from '../postgres/sql.js';
import { inSavepoint } from '../postgres/transaction.js';
import type { Member } from './family.js';
import { isRejection } from './replay.js';
import { COLUMNS, EXPRESSION } from './statements.js';

export interface Revalidation {
  /** The member that it is about. */
  oid: number;
  problem: string;
  /** If it is about a stored generated column. */
  generated: string | null;
  /** It gives a row, or is rejected, if there is that problem. None blocks readers. */
  statement: string;
}

const anyRowWhere = (condition: string): string =>
  `'SELECT FROM ONLY ' || t.oid::regclass || ' WHERE ' || ${condition} || ' LIMIT 1'`;
const differsFrom = sql`format('ROW(%I)::pg_catalog.text <> ROW(CAST(%s AS %s))::pg_catalog.text', a.attname, anew, format_type(a.atttypid, a.atttypmod))`;

/** Other built-in types, and enums, read back whatever they print. */
const MAY_NOT_READ_BACK = sql`
  (SELECT typtype <> 'e' AND (typnamespace <> 'pg_catalog'::regnamespace OR typname ~ '^_?(reg|pg_|xml|aclitem|gtsvector|tsquery)')
   FROM pg_type WHERE oid = a.atttypid)`;

const REVALIDATIONS = sql`
  SELECT CASE a.attgenerated WHEN '' THEN format('a value in its column "%s" is not one that its type accepts as text', a.attname)
           ELSE format('its generated column "%s" holds values that its expression would not give again', a.attname) END,
         CASE a.attgenerated WHEN 's' THEN a.attname END,
         ${sql.raw(anyRowWhere(`CASE WHEN a.attgenerated = 's' AND anew ~ '\\mtableoid\\M' THEN 'true' ELSE condition END`))}
  FROM (SELECT a.*, CASE a.attgenerated WHEN 's' THEN ${EXPRESSION}
                      ELSE format('CASE WHEN %1$I IS DISTINCT FROM NULL THEN pg_catalog.format(''%%s'', %1$I) END', a.attname) END AS anew
        FROM ${COLUMNS} AND (a.attgenerated = 's' OR a.attgenerated = '' AND ${MAY_NOT_READ_BACK})) AS a, concat(${differsFrom}) AS condition
  WHERE t.relkind = 'r'
  UNION ALL
  SELECT format('its virtual column "%s" cannot be read, or would not give the same values again', a.attname), NULL,
    ${sql.raw(anyRowWhere(`CASE WHEN expression ~ '\\mtableoid\\M' THEN 'true' ELSE format('ROW(%I)::pg_catalog.text IS NULL', a.attname) END`))}
  FROM (SELECT a.attname, ${EXPRESSION} AS expression FROM ${COLUMNS} AND a.attgenerated = 'v') AS a WHERE t.relkind = 'r'
  UNION ALL
  SELECT format('rows break its constraint "%s", which is marked valid', conname), NULL, ${sql.raw(anyRowWhere(`'NOT (' || pg_get_expr(conbin, t.oid) || ')'`))}
  FROM pg_constraint WHERE conrelid = t.oid AND contype = 'c' AND convalidated AND t.relkind = 'r'
  UNION ALL
  SELECT format('its index %s could not be built again', i.oid::regclass), NULL,
         concat('CREATE ', kind, 'INDEX', substr(pg_get_indexdef(i.oid), length(concat('CREATE ', kind, 'INDEX ', quote_ident(i.relname))) + 1))
  FROM pg_index x JOIN pg_class i ON i.oid = indexrelid, concat(CASE WHEN indisunique THEN 'UNIQUE ' END) AS kind
  WHERE indrelid = t.oid AND indisvalid AND t.relkind = 'r'
    AND (EXISTS (SELECT FROM pg_depend WHERE (classid, objid, refclassid) = (i.tableoid, i.oid, 'pg_proc'::regclass))
         OR indisunique AND NOT indcollation::oid[] <@ ARRAY[0, '"C"'::regcollation]::oid[])
  UNION ALL
  SELECT format('the foreign key "%s" of %s could not be added again as it is', conname, conrelid::regclass), NULL,
         format('ALTER TABLE %s ADD CONSTRAINT _f2_trial %s', conrelid::regclass, pg_get_constraintdef(oid))
  FROM pg_constraint WHERE contype = 'f' AND conparentid = 0`;

/**
 * A new version of a collation or of a function can spoil an index in silence, and rows that were loaded with triggers off
 * can break a foreign key. Call it under the catalog's search path.
 */
export function listRevalidations(session: Session, family: Member[]): Promise<Revalidation[]> {
  const members = oidList(family.map(({ oid }) => oid));
  return session.query(sql<Revalidation>`
    SELECT t.oid, problem, generated, statement FROM pg_class t,
      LATERAL (${REVALIDATIONS} AND (conrelid = t.oid OR confrelid = t.oid AND conrelid <> ALL (${members}))) AS checks (problem, generated, statement)
    WHERE t.oid = ANY (${members}) ORDER BY problem`);
}

/** Undefined if it passes, and otherwise what more is known. Call it under the search path that the definition would be replayed with. */
export function revalidate(session: Session, { statement }: Revalidation): Promise<string | undefined> {
  return inSavepoint(session, false, () => session.query(sql.raw(statement))).then(
    (rows) => (rows.length > 0 ? '' : undefined),
    (error: unknown) => {
      if (!isRejection(error)) throw error;
      return error.sqlState?.startsWith('23') ? ' Some rows break a constraint.' : ` ${error.problem}`;
    },
  );
}

export async function requireValid(session: Session, table: string, check: Revalidation): Promise<void> {
  const cause = await revalidate(session, check);
  if (cause === undefined) return;
  throw refused(
    'CANNOT_RESTORE',
    `${table} could not be put back: ${check.problem}.${cause}`,
    'Mend the rows, the rule or the privilege, or leave out --in-place.',
  );
}
