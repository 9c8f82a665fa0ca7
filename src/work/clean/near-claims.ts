import * as z from 'zod';
import { type F2Error, printable, refused } from '../../core/errors.js';
import type { FunctionalDependency } from '../../core/fds/name-dependencies.js';
import { listSome } from '../../core/limits.js';
import { parseTableName } from '../../db/postgres/names.js';
import { displayName, quoteName, type TableName } from '../../db/postgres/sql.js';
import { findQualified, type Naming } from '../../db/provider/target-name.js';
import { parseClaims } from '../discover/claims-file.js';

/** What `discover --near` returns, or just its `nearFds`. */
export type NearClaims = ClaimedRules | ClaimedRules['nearFds'];

export interface ClaimedRules {
  nearFds: (FunctionalDependency & { strength?: number })[];
  /** The strength that the provider was asked for. */
  minStrength?: number;
  /** If these two are given, they must fit the table. */
  table?: string;
  columns?: string[];
  /** One of a single column names the rows of a table that declares no key. */
  keys?: string[][];
}

/** Each rule costs a pass over a column. `discover` gives at most one for each two of 450 columns. */
const MOST_RULES = 250_000;
const REMEDY = 'Give the output of f2-pg discover --near --json for this table.';

const names = z.array(z.string());
const rule = z.object({ lhs: names, rhs: z.string(), strength: z.number().min(0).max(1).optional() });
const claimsSchema = z.object({
  nearFds: z.array(rule, 'there is no list of near FDs').max(MOST_RULES),
  minStrength: z.number().min(0).max(1).optional(),
  table: z.string().optional(),
  columns: names.optional(),
  keys: z.array(names).optional(),
});

export function readNearClaims(claims: string | NearClaims): ClaimedRules {
  const parsed = parseClaims(claims, claimsSchema, 'nearFds', REMEDY);
  const trivial = parsed.nearFds.findIndex(({ lhs, rhs }) => lhs.includes(rhs));
  if (trivial < 0) return parsed;
  throw refused('INVALID_CLAIMS', `The claims are malformed at nearFds.${trivial} (a column on both sides).`, REMEDY);
}

function forAnotherTable(problem: string, remedy = REMEDY): F2Error {
  return refused('INVALID_CLAIMS', `The claims are for another table: ${problem}`, remedy);
}

function storedNameIn(claimed: string): string {
  try {
    return parseTableName(claimed).name;
  } catch {
    throw refused('INVALID_CLAIMS', 'The claims are malformed at table (not a name).', REMEDY);
  }
}

export function checkClaimsFit(claims: ClaimedRules, table: TableName, columns: string[], naming: Naming): void {
  const named = new Set([...(claims.columns ?? []), ...claims.nearFds.flatMap(({ lhs, rhs }) => [...lhs, rhs])]);
  const unknown = [...named].filter((name) => !columns.includes(name));
  if (unknown.length > 0)
    throw forAnotherTable(`${displayName(table)} has no column ${listSome(unknown.map(quoteName))}.`);
  if (claims.table === undefined) return;
  const stored = storedNameIn(claims.table);
  if (stored === (naming.as ?? table.name) || findQualified(naming, table, new Set([stored]))) return;
  throw forAnotherTable(
    `they were found in ${printable(claims.table)}.`,
    `If that holds the rows of ${displayName(table)}, give its name with --as.`,
  );
}
