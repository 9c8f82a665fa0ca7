import { sql } from 'kysely';
import type { A_Expr, Node } from 'libpg-query';
import { kindOfType } from '../../db/provider/lookup-index/choose-columns.js';
import type { IndexKind } from '../../db/provider/lookup-index/index-keys.js';
import { lookUp, type Matches } from '../../db/provider/lookup-index/read-index.js';
import type { Manifest } from '../../core/format/manifest/manifest-schema.js';
import { parseLines, wholeLines } from '../../core/rows/copy-text.js';
import { parseTableName } from '../../db/postgres/names.js';
import type { Session } from '../../db/postgres/session.js';
import { literal } from '../../db/postgres/sql.js';
import { serverFacts, withSettings } from '../../db/postgres/transaction.js';
import type { RowBatch } from '../../core/rows/row-batch.js';
import type { Stored } from '../read/read-stored.js';
import { namesOfNodes } from './parse-select.js';
import type { Parser } from './sql-text.js';
// Which rows of a stored table a query can depend on. PostgreSQL's planner has pushed down to each scan just those
// conditions that may be applied there, whatever joins, windows and subqueries lie above it.

/** Rows whose indexed column equals a constant. */
interface Lookup {
  index: number;
  /** As PostgreSQL prints it. */
  constant: string;
  isArray: boolean;
}

type PlanNode = Record<string, unknown>;

/** The type whose text a constant is hashed in, where it is not the kind's own name. */
const HASHED_AS: Partial<Record<IndexKind, string>> = { integer: 'int8', enum: 'text' };
/** A lookup of more than a tenth of a larger table saves little, and shows the provider more than a full read. */
const FEW_ROWS = 1000;

function scansOf(plan: unknown, relation: string): PlanNode[] {
  if (typeof plan !== 'object' || plan === null) return [];
  const own = (plan as PlanNode)['Relation Name'] === relation ? [plan as PlanNode] : [];
  return [...own, ...Object.values(plan).flatMap((child) => scansOf(child, relation))];
}

/** EXPLAIN brackets each operand. They are parsed one by one, since one that holds a subplan is not SQL. */
function conjunctsOf(parser: Parser, condition: string): string[] {
  const bytes = Buffer.from(condition);
  const { tokens } = parser.scanSync(condition);
  const cuts: [number, number][] = [];
  let depth = 0;
  for (const [place, { text, start, end }] of tokens.entries()) {
    if (depth === 0 && (place > 0 || text !== '(')) return [condition];
    depth += text === '(' ? 1 : text === ')' ? -1 : 0;
    if (depth === 1 && text === 'AND') cuts.push([start, end]);
  }
  if (cuts.length === 0) return [condition];
  return [1, ...cuts.map(([, end]) => end)].map((start, place) =>
    bytes.toString('utf8', start, cuts[place]?.[0] ?? bytes.length - 1),
  );
}

function parseCondition(parser: Parser, text: string): A_Expr | undefined {
  try {
    const statement = parser.parseSync(`SELECT WHERE ${text}`).stmts![0]!.stmt!;
    const where = 'SelectStmt' in statement ? statement.SelectStmt.whereClause : undefined;
    return where && 'A_Expr' in where ? where.A_Expr : undefined;
  } catch (error) {
    if (parser.hasSqlDetails(error)) return undefined;
    throw error;
  }
}

/** An expression without the cast around it. `type` is `?` for a cast that is not plainly to a built-in type. */
function uncast(node: Node | undefined): { inner?: Node; type?: string; names: string[] } {
  if (!node || !('TypeCast' in node)) return { inner: node, names: [] };
  const { arg, typeName } = node.TypeCast;
  const names = namesOfNodes(typeName?.names);
  const isBuiltIn = names.length === 1 || names[0] === 'pg_catalog';
  return { inner: arg, type: isBuiltIn && !typeName?.typmods ? names.at(-1) : '?', names };
}

function lookupOf(
  manifest: Manifest,
  column: Node | undefined,
  value: Node | undefined,
  isArray: boolean,
  trustsCasts: boolean,
): Lookup | undefined {
  const [left, right] = [uncast(column), uncast(value)];
  if (!left.inner || !('ColumnRef' in left.inner) || !right.inner || !('A_Const' in right.inner)) return undefined;
  // Only a column of an outer query has a qualifier.
  const parts = namesOfNodes(left.inner.ColumnRef.fields);
  const index =
    parts.length === 1 ? (manifest.indexes ?? []).findIndex((candidate) => candidate.column === parts[0]) : -1;
  const kind = manifest.indexes?.[index]?.kind;
  const { sval, ival, fval } = right.inner.A_Const;
  const constant = sval ? (sval.sval ?? '') : ival ? String(ival.ival ?? 0) : fval?.fval;
  if (!kind || constant === undefined) return undefined;
  const type = right.type ?? (ival ? 'int4' : 'numeric');
  const isText = (name: string): boolean => kind === 'bpchar' && name === 'text';
  const ownType = manifest.columns.find(({ name }) => name === parts[0])!.type;
  const fits =
    kind === 'enum'
      ? left.type === undefined && parseTableName(ownType).name === right.names.at(-1)
      : kindOfType(type) === kind || isText(type);
  // A cast of a string may stand for a collation under which more strings are equal.
  const keepsEquality =
    left.type === undefined ||
    ((kindOfType(left.type) === kind || isText(left.type)) && (trustsCasts || kind === 'integer'));
  return fits && keepsEquality ? { index, constant, isArray } : undefined;
}

function lookupsOf(parser: Parser, manifest: Manifest, scan: PlanNode, trustsCasts: boolean): Lookup[] {
  const conditions = ['Filter', 'Index Cond', 'Recheck Cond'].flatMap((name) =>
    typeof scan[name] === 'string' ? conjunctsOf(parser, scan[name]) : [],
  );
  return conditions.flatMap((condition) => {
    const { kind, name, lexpr, rexpr } = parseCondition(parser, condition) ?? {};
    if (namesOfNodes(name).join('.') !== '=' || scan['Node Type'] === 'Sample Scan') return [];
    if (kind === 'AEXPR_OP_ANY') return lookupOf(manifest, lexpr, rexpr, true, trustsCasts) ?? [];
    return (
      (kind === 'AEXPR_OP'
        ? (lookupOf(manifest, lexpr, rexpr, false, trustsCasts) ?? lookupOf(manifest, rexpr, lexpr, false, trustsCasts))
        : undefined) ?? []
    );
  });
}

/** The server spells the constants as it spelled the stored cells. */
async function canonicalCells(
  session: Session,
  manifest: Manifest,
  { index, constant, isArray }: Lookup,
): Promise<RowBatch[]> {
  const { kind } = manifest.indexes![index]!;
  const type = sql.id('pg_catalog', HASHED_AS[kind] ?? kind);
  const values = isArray ? sql`unnest(${literal(constant)}::${type}[])` : sql`${literal(constant)}::${type}`;
  const batches: RowBatch[] = [];
  await withSettings(session, { TimeZone: manifest.settings.timeZone ?? 'UTC' }, async () => {
    const chunks = session.copyOut(sql`COPY (SELECT ${values}) TO STDOUT (ENCODING ${literal(manifest.encoding)})`);
    for await (const lines of wholeLines(chunks, Infinity, () => new Error('unreachable')))
      batches.push(parseLines(lines, 1));
  });
  return batches;
}

/** The rows that some scan of `relation` may pass, or undefined if it takes a full read. `source` is under our own settings. */
export async function narrow(
  parser: Parser,
  source: Session,
  plan: unknown,
  relation: string,
  stored: Stored,
): Promise<Matches | undefined> {
  const { manifest } = stored;
  if (!manifest.indexes) return undefined;
  const trustsCasts =
    (await source.query(sql`SELECT FROM pg_collation WHERE NOT collisdeterministic LIMIT 1`)).length === 0;
  const isSameEncoding = manifest.encoding === (await serverFacts(source)).encoding;
  const isUsable = ({ constant }: Lookup): boolean => isSameEncoding || /^[ -~]*$/.test(constant);
  const scans = scansOf(plan, relation).map((scan) => lookupsOf(parser, manifest, scan, trustsCasts).filter(isUsable));
  if (scans.some((lookups) => lookups.length === 0)) return undefined;
  const all: Matches = new Map();
  for (const lookups of scans) {
    const found: Matches[] = [];
    for (const lookup of lookups)
      found.push(await lookUp(stored, lookup.index, await canonicalCells(source, manifest, lookup)));
    for (const [number, sealEnd] of found[0]!)
      if (found.every((matches) => matches.has(number))) all.set(number, sealEnd);
  }
  return all.size > Math.max(FEW_ROWS, manifest.rows.source / 10) ? undefined : all;
}
