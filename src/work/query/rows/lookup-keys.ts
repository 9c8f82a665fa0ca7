import { sql } from 'kysely';
import pg from 'pg';
import type { LookupIndex, Manifest } from '../../../core/format/manifest/manifest-schema.js';
import { ByteList } from '../../../core/rows/bytes.js';
import { appendCell, NEWLINE, parseLines } from '../../../core/rows/copy-text.js';
import type { RowBatch } from '../../../core/rows/row-batch.js';
import { isRejection } from '../../../db/ddl/replay.js';
import { type Parser, stringsOf } from '../../../db/postgres/parser.js';
import type { TextRows } from '../../../db/postgres/session.js';
import { compile, quoteName, tableId } from '../../../db/postgres/sql.js';
import { kindOfType } from '../../../db/provider/lookup-index/choose-columns.js';
import { type ColumnOperand, isColumn, isSelfContained, operandOf } from '../plan/conditions.js';
import { comparisonOn, fitsIndex, type Keys } from '../plan/lookups.js';
import type { PlanNode, PlanTree, Scan } from '../plan/plan-tree.js';
import type { Facts } from '../sql/statement-facts.js';
import type { Prober, Settings } from './workspace.js';

// The values that a lookup asks an index for, spelled as the stored cells are. Values of rows travel only as parameters,
// since a statement's text may be logged.

const MOST_KEYS = 5000;
/** How many joins back the rows that give the keys are narrowed. */
const DEEPEST_JOIN = 3;
/** The type whose text a key is hashed in, where it is not the kind's own name. */
const HASHED_AS: Partial<Record<LookupIndex['kind'], string>> = { integer: 'int8', enum: 'text' };
const BUILT_IN_TYPES = new Map<number, string>(
  Object.entries(pg.types.builtins).map(([name, oid]) => [oid as number, name.toLowerCase()]),
);

const columnIn = (alias: string, { column, cast }: ColumnOperand): string =>
  `${quoteName(alias)}.${quoteName(column)}${cast === undefined ? '' : `::pg_catalog.${quoteName(cast)}`}`;

const arrayOf = (values: string[]): string =>
  `{${values.map((value) => `"${value.replaceAll(/["\\]/g, '\\$&')}"`).join()}}`;

function cellsOf(values: Buffer[]): RowBatch[] {
  const lines = new ByteList();
  for (const value of values) {
    appendCell(lines, value);
    lines.appendByte(NEWLINE);
  }
  return values.length > 0 ? [parseLines(lines.bytes(), 1)] : [];
}

export class KeyFinder {
  private readonly answers = new Map<string, Promise<TextRows | undefined>>();

  constructor(
    private readonly parser: Parser,
    private readonly prober: Prober,
    private readonly plan: PlanTree,
    private readonly facts: Facts,
    /** The scans that have all the rows that they need. */
    private readonly provided: Set<Scan>,
  ) {}

  /** Undefined if the keys are too many, or not known yet. */
  async cells(keys: Keys, index: LookupIndex, manifest: Manifest): Promise<RowBatch[] | undefined> {
    const known = 'column' in keys ? await this.joinKeys(keys.column, keys.user, index) : keys;
    if (!known) return undefined;
    if ('values' in known && index.kind === 'integer') return cellsOf(known.values.map((value) => Buffer.from(value)));
    const spelled = await this.ask(
      `SELECT pg_catalog.encode(pg_catalog.convert_to(pg_catalog.format('%s', key), $2), 'hex')
       FROM pg_catalog.unnest($1::pg_catalog.${HASHED_AS[index.kind] ?? index.kind}[]) AS key WHERE key IS NOT NULL`,
      ['array' in known ? known.array : arrayOf(known.values), manifest.encoding],
      { TimeZone: manifest.settings.timeZone ?? 'UTC', DateStyle: 'ISO', bytea_output: 'hex', array_nulls: 'on' },
    );
    return spelled && cellsOf(spelled.rows.map(([hex]) => Buffer.from(hex!, 'hex')));
  }

  private async joinKeys(
    column: ColumnOperand,
    user: PlanNode,
    index: LookupIndex,
  ): Promise<{ values: string[] } | undefined> {
    const select = this.selectOf(column, user, []);
    if (select === undefined) return undefined;
    const found = await this.ask(
      `SELECT DISTINCT key FROM (${select}) AS keys (key) WHERE key IS NOT NULL LIMIT ${MOST_KEYS + 1}`,
      [],
      { DateStyle: 'ISO' },
    );
    if (!found || found.rows.length > MOST_KEYS) return undefined;
    const type = BUILT_IN_TYPES.get(found.fields[0]!.dataTypeID);
    const fits = index.kind === 'enum' ? type === undefined : fitsIndex(type ?? '', index);
    return fits ? { values: found.rows.map(([key]) => key!) } : undefined;
  }

  /** A query for the values that a column can have at `user`, if some condition narrows them. `path` led here. */
  private selectOf(column: ColumnOperand, user: PlanNode, path: Scan[]): string | undefined {
    const arms = this.plan.sourcesOf(column.alias, user)?.map((node) => {
      const scan = this.plan.scans.find((candidate) => candidate.node === node);
      if (!scan) return this.selectOfConstants(column, node);
      if (!this.provided.has(scan) || path.includes(scan) || path.length > DEEPEST_JOIN) return undefined;
      const conditions = this.conditionsOf(scan, [...path, scan]);
      const from = compile(sql`ONLY ${tableId(scan.relation)} AS ${sql.id(scan.alias)}`).sql;
      return conditions.length > 0
        ? `SELECT ${columnIn(scan.alias, column)} FROM ${from} WHERE ${conditions.join(' AND ')}`
        : undefined;
    });
    return arms?.every((arm) => arm !== undefined) ? arms.join(' UNION ALL ') : undefined;
  }

  private conditionsOf(scan: Scan, path: Scan[]): string[] {
    return scan.requirements.flatMap(({ condition, node, alias }) => {
      if (node === scan.node && isSelfContained(condition, alias)) return `(${condition.text})`;
      const { operator, left, right, isAny } = comparisonOn(condition, alias) ?? {};
      const select = left && operator === '=' && !isAny && isColumn(right) && this.selectOf(right, node, path);
      return select ? `${columnIn(scan.alias, left)} IN (${select})` : [];
    });
  }

  /** The plan does not say which of a statement's VALUES lists a node scans, so all are taken. */
  private selectOfConstants(column: ColumnOperand, node: PlanNode): string | undefined {
    const { valuesLists, words } = this.facts;
    if (node['Node Type'] === 'Values Scan' && valuesLists?.length)
      return valuesLists.map((list) => `SELECT ${columnIn('list', column)} FROM (${list}) AS list`).join(' UNION ALL ');
    const text = node['Function Call'];
    const call = text === undefined || words.has('ordinality') ? undefined : this.parser.expression(text);
    if (!call || !('FuncCall' in call)) return undefined;
    const { funcname, args = [] } = call.FuncCall;
    const isConstant = args.map(operandOf).every((arg) => arg && !isColumn(arg) && kindOfType(arg.type ?? ''));
    return isConstant && ['unnest', 'generate_series'].includes(stringsOf(funcname).join('.'))
      ? `SELECT ${columnIn('list', column)} FROM (SELECT pg_catalog.${text!}) AS list (${quoteName(column.column)})`
      : undefined;
  }

  /** Where the server cannot work the keys out, a full read still gives the answer. */
  private ask(text: string, values: string[], settings: Settings): Promise<TextRows | undefined> {
    const question = JSON.stringify([text, values, settings]);
    const answer =
      this.answers.get(question) ??
      this.prober.ask(text, values, settings).catch((error: unknown) => {
        if (!isRejection(error)) throw error;
        return undefined;
      });
    this.answers.set(question, answer);
    return answer;
  }
}
