// What --exclude-table, --exclude-schema and --exclude-table-data match. A pattern also keeps whatever it matched in the
// last run, by OID, so that no rename or move makes a sync send what was excluded.
import { sql } from 'kysely';
import type { ExclusionRule, Exclusions } from '../../core/format/manifest/settings-schema.js';
import { identifyDatabase } from '../postgres/catalog.js';
import { schemaPattern, tablePattern } from '../postgres/name-pattern.js';
import type { Session } from '../postgres/session.js';
import { displayName, quoteName, type TableName } from '../postgres/sql.js';

type Flag = ExclusionRule['flag'];

export type Patterns = Partial<Record<Flag, string[]>>;

/** A table, or with no `name` a schema. */
export interface Candidate {
  oid: number;
  schema: string;
  name?: string;
  /** The table that it is a partition of. */
  parent?: number | null;
}

/** What is excluded only because it was in the last run. */
export interface Followed {
  candidate: Candidate;
  rule: ExclusionRule;
  /** Its name in the last run. */
  formerName: string;
}

export interface Matches {
  /** The rules, each with what it matches now. */
  rules: ExclusionRule[];
  /** By OID: the tables and schemas that are left out whole, and the tables whose rows are. */
  tables: Set<number>;
  schemas: Set<number>;
  rows: Set<number>;
  followed: Followed[];
}

export const nameOf = ({ schema, name }: Candidate): string =>
  name === undefined ? schema : displayName({ schema, name });

const catalogs = new WeakMap<Session, string>();

/** Names the catalog in which an OID means something. A restored database has other OIDs, and a standby the same. */
export async function identifyCatalog(session: Session): Promise<string> {
  if (catalogs.has(session)) return catalogs.get(session)!;
  const { server = '' } = await identifyDatabase(session);
  const { oid } = await session.one(sql<{ oid: number }>`
    SELECT oid FROM pg_catalog.pg_database WHERE datname = pg_catalog.current_database()`);
  catalogs.set(session, `${server}/${oid}`);
  return catalogs.get(session)!;
}

/** The stored rules, without OIDs that are another catalog's. */
export function rulesIn(catalog: string, stored: Exclusions | undefined): ExclusionRule[] {
  return (stored?.rules ?? []).map((rule) => (stored!.catalog === catalog ? rule : { ...rule, matched: [] }));
}

export const isSameRule = (a: ExclusionRule, b: ExclusionRule): boolean => a.flag === b.flag && a.pattern === b.pattern;

/** A rule for each pattern. One that is among the `earlier` keeps its matches. */
export function rulesOf(patterns: Patterns, earlier: ExclusionRule[] = []): ExclusionRule[] {
  return (Object.keys(patterns) as Flag[])
    .flatMap((flag) => [...new Set(patterns[flag])].map((pattern): ExclusionRule => ({ flag, pattern, matched: [] })))
    .map((rule) => earlier.find((other) => isSameRule(other, rule)) ?? rule);
}

function patternTest({ flag, pattern }: ExclusionRule): (candidate: Candidate) => boolean {
  if (flag === 'schema') {
    const matches = schemaPattern(pattern);
    return ({ schema }) => matches(schema);
  }
  const matches = tablePattern(pattern);
  return ({ schema, name }) => name !== undefined && matches({ schema, name });
}

const keyOf = ({ oid, name }: Candidate): string => `${name === undefined ? 'schema' : 'table'} ${oid}`;

/**
 * A partition goes with an excluded parent. The exception is a root in an excluded schema, whose partitions elsewhere
 * are stored as tables of their own. As in pg_dump, --exclude-table-data takes only the tables that it names.
 */
export function matchRules(rules: ExclusionRule[], candidates: Candidate[]): Matches {
  const matches: Matches = { rules: [], tables: new Set(), schemas: new Set(), rows: new Set(), followed: [] };
  const partitionsOf = new Map<number, Candidate[]>();
  for (const candidate of candidates)
    if (candidate.parent && !partitionsOf.get(candidate.parent)?.push(candidate))
      partitionsOf.set(candidate.parent, [candidate]);

  const withDependents = ({ flag }: ExclusionRule, found: Candidate[]): Set<Candidate> => {
    const schemas = new Set(found.flatMap(({ schema, name }) => (name === undefined ? schema : [])));
    const all = new Set([...found, ...candidates.filter(({ schema }) => schemas.has(schema))]);
    for (const { oid, name, parent } of all)
      if (name !== undefined && (flag === 'table' || (flag === 'schema' && parent)))
        for (const partition of partitionsOf.get(oid) ?? []) all.add(partition);
    return all;
  };

  for (const rule of rules) {
    const formerNames = new Map(
      rule.matched.map(({ oid, name, isSchema }) => [`${isSchema ? 'schema' : 'table'} ${oid}`, name]),
    );
    const byPattern = withDependents(rule, candidates.filter(patternTest(rule)));
    const followed = candidates.filter((candidate) => formerNames.has(keyOf(candidate)) && !byPattern.has(candidate));
    for (const candidate of followed)
      matches.followed.push({ candidate, rule, formerName: formerNames.get(keyOf(candidate))! });
    const all = [...withDependents(rule, [...byPattern, ...followed])].sort((a, b) => a.oid - b.oid);
    for (const { oid, name } of all)
      matches[name === undefined ? 'schemas' : rule.flag === 'table-data' ? 'rows' : 'tables'].add(oid);
    const matched = all.map((each) => ({
      oid: each.oid,
      name: nameOf(each),
      ...(each.name === undefined && { isSchema: true }),
    }));
    matches.rules.push({ ...rule, matched });
  }
  return matches;
}

/** The flag as a shell takes it. */
export function flagFor(flag: Flag, pattern: string): string {
  return `--exclude-${flag} ${/^[\w.]+$/.test(pattern) ? pattern : `'${pattern.replaceAll("'", "'\\''")}'`}`;
}

/** The flags that also pass `what` by. Those in force are repeated, since a flag replaces the stored patterns. */
export function flagsToAdd(patterns: Patterns, flag: Flag, ...what: (TableName | string)[]): string {
  const schemaName = (schema: string): string => (/^[a-z_][a-z0-9_]*$/.test(schema) ? schema : quoteName(schema));
  const added = what.map((each) => (typeof each === 'string' ? schemaName(each) : displayName(each)));
  return [...(patterns[flag] ?? []), ...added].map((pattern) => flagFor(flag, pattern)).join(' ');
}

export function followedWarning({ candidate, rule }: Followed): string {
  const flag = flagFor(rule.flag, rule.pattern);
  return `${nameOf(candidate)} stays excluded, since ${flag} matched it before it was renamed, moved or detached. To store it, run encrypt.`;
}
