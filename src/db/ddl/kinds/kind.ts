import { sql } from 'kysely';
import type { Access, Part, StandIn } from '../../../core/format/manifest/definition-schema.js';
import type { Session } from '../../postgres/session.js';
import { compile, literal, oidList, type Sql } from '../../postgres/sql.js';
import { serverFacts } from '../../postgres/transaction.js';
import { isIn, type Key, keyOf, oidOf } from '../graph.js';
import { keepShape } from '../keep-shape.js';

/** A part, while it is still in the database. */
export interface FoundPart extends Omit<Part, 'setAsideAt' | 'position'> {
  /** What must run before its tables are dropped. */
  drop: string[];
  /** Whether f2-pg made it, as the guard of a ciphertext. */
  isOurs?: boolean;
  /** Whether it is a partition's share of another part. */
  isShare?: boolean;
  /** The operators and functions that it uses, which its text does not always pin down. */
  calls?: string[];
}

/** One object, as its catalog describes it. */
export interface CatalogRow {
  oid: number;
  /** The relation that it is on, and that relation's name in SQL. */
  host: number | null;
  hostName: string;
  /** Its order among those of its kind. */
  rank: number;
  statements: string[];
  /** Empty if it goes with another part. */
  drop: string[];
  /** What its kind needs to know besides. */
  detail: Record<string, string | undefined>;
}

/** What a stand-in is made from. */
export interface Placeholder {
  /** A name of its own, which needs no quotes. */
  name: string;
  /** A boolean expression that fails as soon as it is planned, with the reason in its error. */
  fails: string;
}

export interface ObjectKind {
  /** In pg_dump's words, unless a row's `detail.kind` says otherwise. */
  name: string;
  catalog: string;
  /** Gives (oid, host, rank, statements, drop, detail). No statement names the partitions that are `excluded`. */
  query: (version: number, excluded: number[]) => Sql;
  standIn?: (row: CatalogRow, placeholder: Placeholder, access?: Access) => Omit<StandIn, 'needs'>;
}

/** Every stand-in's error begins with this. */
export const MARK = 'f2-pg: ';

export const quoted = (text: string): string => compile(literal(text)).sql;

/** A query that gives a row if the relation `host` has an object of this name. */
export function probeFor(catalog: string, [hostColumn, nameColumn]: string[], host: string, name: string): string {
  return `SELECT FROM pg_catalog.${catalog} WHERE ${hostColumn!} = pg_catalog.to_regclass(${quoted(host)}) AND ${nameColumn!} = ${quoted(name)}`;
}

async function queryKind(session: Session, query: Sql, oids: number[]): Promise<CatalogRow[]> {
  const rows = await session.query(sql<CatalogRow>`
    SELECT oid, host, host::regclass::text AS "hostName", rank, to_json(array_remove(statements, NULL)) AS statements,
           to_json(array_remove(drop, NULL)) AS drop, json_strip_nulls(coalesce(detail::json, '{}')) AS detail
    FROM (${query}) AS part (oid, host, rank, statements, drop, detail) WHERE oid = ANY (${oidList(oids)}) ORDER BY rank, part.statements`);
  return rows.map((row) => (row.detail.hasTextBody ? row : { ...row, statements: row.statements.map(keepShape) }));
}

export type CatalogRows = Map<Key, { kind: ObjectKind; row: CatalogRow }>;

/** Those of `nodes` that are of one of the kinds, in the kinds' order. */
export async function listRows(
  session: Session,
  kinds: ObjectKind[],
  nodes: Key[],
  excluded: number[] = [],
): Promise<CatalogRows> {
  const { version } = await serverFacts(session);
  const rows: CatalogRows = new Map();
  for (const kind of kinds) {
    const oids = nodes.filter((node) => isIn(node, kind.catalog)).map(oidOf);
    if (oids.length === 0) continue;
    for (const row of await queryKind(session, kind.query(version, excluded), oids))
      rows.set(keyOf(kind.catalog, row.oid), { kind, row });
  }
  return rows;
}
