import { sql } from 'kysely';
import { refused } from '../../../core/errors.js';
import type { Column } from '../../postgres/catalog.js';
import type { Session } from '../../postgres/session.js';
import { oidList, rowsAsJson } from '../../postgres/sql.js';
import type { IndexedColumn, IndexKind } from './index-keys.js';

const KINDS: Record<string, IndexKind | undefined> = {
  int2: 'integer',
  int4: 'integer',
  int8: 'integer',
  varchar: 'text',
  text: 'text',
  bpchar: 'bpchar',
  numeric: 'numeric',
  enum: 'enum',
  uuid: 'uuid',
  bytea: 'bytea',
  bool: 'bool',
  date: 'date',
  time: 'time',
  timestamp: 'timestamp',
  timestamptz: 'timestamptz',
};

/** Undefined for a built-in type whose equal values may be spelled in ways that cannot be normalised. */
export const kindOfType = (builtIn: string): IndexKind | undefined =>
  Object.hasOwn(KINDS, builtIn) ? KINDS[builtIn] : undefined;

export interface IndexCandidate {
  name: string;
  /** The name of the type that its domain stands on, if that is built in, or `enum`. */
  base: string | null;
  isKey: boolean;
}

/** By type, the `base` of its columns. */
async function baseTypes(session: Session, types: Set<number>): Promise<Map<number, string | null>> {
  const rows = await session.query(sql<{ root: number; base: string | null }>`
    WITH RECURSIVE bases (root, oid) AS (
      SELECT root, root FROM unnest(${oidList(types)}) AS root UNION SELECT root, typbasetype FROM bases JOIN pg_type USING (oid))
    SELECT root, CASE WHEN typtype = 'e' THEN 'enum' WHEN typnamespace = 'pg_catalog'::regnamespace THEN typname::text END AS base
    FROM bases JOIN pg_type USING (oid) WHERE typtype <> 'd'`);
  return new Map(rows.map(({ root, base }) => [root, base]));
}

/** By table. Types are looked up apart: a join for each column would read all of pg_type, which grows with the tables. */
export async function listCandidates(session: Session, tables: number[]): Promise<Map<number, IndexCandidate[]>> {
  const columns = sql`
    SELECT attname AS name, atttypid::int8 AS type, attnum = ANY (keys) AS "isKey"
    FROM pg_attribute WHERE attrelid = relation AND attnum > 0 AND NOT attisdropped`;
  const rows = await session.query(sql<{ relation: number; columns: { name: string; type: number; isKey: boolean }[] }>`
    SELECT relation, ${rowsAsJson(columns)} AS columns FROM unnest(${oidList(tables)}) AS relation, LATERAL (SELECT ARRAY(
      SELECT unnest(conkey) FROM pg_constraint WHERE conrelid = relation AND contype IN ('p', 'u', 'f')
      UNION SELECT unnest(indkey[0:indnkeyatts - 1]) FROM pg_index WHERE indrelid = relation AND indisunique) OFFSET 0) AS found (keys)`);
  const bases = await baseTypes(session, new Set(rows.flatMap((row) => row.columns.map(({ type }) => type))));
  return new Map(
    rows.map((row) => [
      row.relation,
      row.columns.map(({ type, ...column }) => ({ ...column, base: bases.get(type) ?? null })),
    ]),
  );
}

/** A column that was `named` is refused if it cannot have an index. A key's is passed by, and `warn` is told. */
export function chooseIndexed(
  columns: Column[],
  candidates: IndexCandidate[],
  wanted: { named: number[]; keys: boolean },
  warn: (message: string) => void,
): IndexedColumn[] {
  return columns.flatMap(({ name, type, deterministic }, place) => {
    const { base, isKey } = candidates.find((candidate) => candidate.name === name) ?? {};
    if (!wanted.named.includes(place) && !(wanted.keys && isKey)) return [];
    const kind = deterministic ? kindOfType(base ?? '') : undefined;
    if (kind) return { column: name, kind };
    const problem = `The column "${name}" cannot have an index: equal values of ${deterministic ? `the type ${type}` : 'its collation'} may be spelled differently.`;
    if (wanted.named.includes(place))
      throw refused('CANNOT_INDEX', problem, 'Leave it out of --index. A query on it reads the whole table.');
    warn(problem);
    return [];
  });
}
