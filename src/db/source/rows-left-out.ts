// The partitions, or whole tables, whose rows a run does not read: the excluded ones, and on a standby the unlogged ones.
import { sql } from 'kysely';
import type { Exclusions } from '../../core/format/manifest/settings-schema.js';
import { listSome } from '../../core/limits.js';
import { RELATIONS, withFamily } from '../postgres/catalog.js';
import type { Session } from '../postgres/session.js';
import { displayName, type TableName } from '../postgres/sql.js';
import type { Described } from './describe-source.js';
import { flagFor, followedWarning, identifyCatalog, matchRules, rulesIn } from './exclusions.js';
import type { Source } from './source.js';

interface Member extends TableName {
  oid: number;
  parent: number | null;
  hasRows: boolean;
  isUnavailable: boolean;
  /** Whether the role may read it by its own name, and not only through its parent. */
  readable: boolean;
}

export interface RowsLeftOut extends Pick<Source, 'where' | 'parts'> {
  /** To store with the table. */
  exclusions?: Exclusions;
  warnings: string[];
}

/** A longer UNION ALL takes the server longer to plan than skipping the partitions saves. */
const MOST_PARTS = 500;

function listMembers(session: Session, oid: number, only: boolean): Promise<Member[]> {
  return session.query(sql<Member>`
    ${withFamily(sql`${oid}`)}
    SELECT c.oid, nspname AS schema, relname AS name, relkind <> 'p' AS "hasRows",
      (SELECT inhparent FROM pg_inherits WHERE inhrelid = c.oid AND c.relispartition) AS parent,
      relpersistence = 'u' AND pg_is_in_recovery() AS "isUnavailable",
      has_table_privilege(c.oid, 'SELECT') AND has_schema_privilege(n.oid, 'USAGE') AND NOT row_security_active(c.oid) AS readable
    FROM family JOIN (${RELATIONS}) ON c.oid = family.oid WHERE c.oid = ${oid} OR NOT ${only} ORDER BY nspname, relname`);
}

/** Call it under the catalog's search path. */
export async function findRowsLeftOut(
  session: Session,
  table: Described,
  { exclusions: stored, only = false }: { exclusions?: Exclusions; only?: boolean },
): Promise<RowsLeftOut> {
  if (!stored && !table.hasUnavailableRows) return { warnings: [] };
  const members = await listMembers(session, table.oid, only);
  const catalog = stored ? await identifyCatalog(session) : '';
  const rules = rulesIn(catalog, stored);
  // The table itself was chosen, so only --exclude-table-data can apply to it.
  const ofData = matchRules(
    rules.filter(({ flag }) => flag === 'table-data'),
    members,
  );
  const ofTables = matchRules(
    rules.filter(({ flag }) => flag !== 'table-data'),
    members.filter(({ oid }) => oid !== table.oid),
  );
  const isExcluded = ({ oid }: Member): boolean => ofData.rows.has(oid) || ofTables.tables.has(oid);
  const leaves = members.filter(({ hasRows }) => hasRows);
  const kept = leaves.filter((leaf) => !isExcluded(leaf) && !leaf.isUnavailable);
  const skipped = leaves.filter((leaf) => isExcluded(leaf) || leaf.isUnavailable);

  const warnings = [...ofData.followed, ...ofTables.followed].map(followedWarning);
  const unlogged = skipped.filter((leaf) => !isExcluded(leaf)).map(displayName);
  if (unlogged.length > 0)
    warnings.push(`A standby has no rows of unlogged tables, so these count as empty: ${listSome(unlogged)}.`);
  if (table.kind === 'p' && ofData.rows.has(table.oid) && kept.length > 0)
    warnings.push(
      `${displayName(table)} is partitioned, and as in pg_dump its partitions' rows are stored unless they are named too, as by ${flagFor('table-data', displayName(kept[0]!))}.`,
    );
  const exclusions = stored && { catalog, rules: [...ofTables.rules, ...ofData.rules] };
  if (skipped.length === 0) return { exclusions, warnings };
  if (kept.length === 0) return { exclusions, warnings, where: 'false', parts: [] };
  // A standby refuses to plan a query that reaches an unlogged table, whatever its condition.
  const byParts =
    skipped.some(({ isUnavailable }) => isUnavailable) ||
    (kept.length <= MOST_PARTS && kept.every(({ readable }) => readable));
  return {
    exclusions,
    warnings,
    where: `tableoid <> ALL ('{${skipped.map(({ oid }) => oid).join()}}'::pg_catalog.oid[])`,
    parts: byParts ? kept.map(({ schema, name }) => ({ schema, name })) : undefined,
  };
}
