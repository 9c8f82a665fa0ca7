import type { LookupIndex } from '../../../core/format/manifest/manifest-schema.js';
import { kindOfType } from '../../../db/provider/lookup-index/choose-columns.js';
import {
  type ColumnOperand,
  type Comparison,
  type Condition,
  type Constant,
  isColumn,
  mirrored,
} from './conditions.js';
import type { PlanNode, Requirement, Scan } from './plan-tree.js';

// The index lookups that would find every row that a scan needs.

/** The values that are looked for. */
export type Keys =
  | { values: string[] }
  | { array: string }
  /** Those of another relation's column, as `user` sees them. */
  | { column: ColumnOperand; user: PlanNode };

export interface IndexLookup {
  /** Its place in the manifest. */
  index: number;
  keys: Keys;
}

export type Lookup = IndexLookup | { all: Lookup[] } | { any: Lookup[] };

export interface Indexed {
  indexes: LookupIndex[];
  /** False if the database has a collation under which different strings are equal. A cast or a join may then stand for it. */
  isBytewise: boolean;
}

const LONGEST_RANGE = 1000n;

/** Whether the values of a built-in type are equal when an index of this kind takes them for equal. */
export const fitsIndex = (type: string, { kind }: LookupIndex): boolean =>
  kindOfType(type) === kind || (kind === 'bpchar' && type === 'text');

/** With the column of `alias` on the left. */
export function comparisonOn({ comparison }: Condition, alias: string): Comparison | undefined {
  if (!comparison || (isColumn(comparison.right) && comparison.right.alias === comparison.left.alias)) return undefined;
  return [comparison, mirrored(comparison)].find((written) => written?.left.alias === alias);
}

function indexOn({ column, cast }: ColumnOperand, { indexes, isBytewise }: Indexed): number | undefined {
  const place = indexes.findIndex((index) => index.column === column);
  const index = indexes[place];
  if (!index) return undefined;
  return cast === undefined || (fitsIndex(cast, index) && (isBytewise || index.kind === 'integer')) ? place : undefined;
}

/** An enum's column can be compared only with its own type, which is not built in. */
const fitsConstant = ({ type }: Constant, index: LookupIndex): boolean =>
  index.kind === 'enum' ? type === undefined || kindOfType(type) === undefined : fitsIndex(type ?? '', index);

function equalityLookup({ condition, node, alias }: Requirement, table: Indexed): Lookup | undefined {
  const { operator, left, right, isAny } = comparisonOn(condition, alias) ?? {};
  const place = left && operator === '=' ? indexOn(left, table) : undefined;
  if (place === undefined || !right) return undefined;
  const index = table.indexes[place]!;
  if (!isColumn(right))
    return fitsConstant(right, index)
      ? { index: place, keys: isAny ? { array: right.value } : { values: [right.value] } }
      : undefined;
  const isText = index.kind === 'text' || index.kind === 'bpchar';
  return isAny || (isText && !table.isBytewise) ? undefined : { index: place, keys: { column: right, user: node } };
}

/** An integer column that is bounded on both sides has few possible values. */
function rangeLookups(requirements: Requirement[], table: Indexed): Lookup[] {
  const bounds = new Map<number, { least?: bigint; most?: bigint }>();
  for (const { condition, alias } of requirements) {
    const { operator = '', left, right, isAny } = comparisonOn(condition, alias) ?? {};
    const place = left && !isAny ? indexOn(left, table) : undefined;
    if (place === undefined || !right || isColumn(right)) continue;
    if (table.indexes[place]!.kind !== 'integer' || kindOfType(right.type ?? '') !== 'integer') continue;
    const bound = BigInt(right.value) + (operator === '>' ? 1n : operator === '<' ? -1n : 0n);
    const { least, most } = bounds.get(place) ?? {};
    if (['>', '>='].includes(operator) && (least === undefined || bound > least))
      bounds.set(place, { least: bound, most });
    if (['<', '<='].includes(operator) && (most === undefined || bound < most))
      bounds.set(place, { least, most: bound });
  }
  return [...bounds].flatMap(([index, { least, most }]) => {
    if (least === undefined || most === undefined || most - least >= LONGEST_RANGE) return [];
    const values = Array.from({ length: Number(most - least + 1n) }, (_, step) => String(least + BigInt(step)));
    return { index, keys: { values } };
  });
}

function lookupOfAll(requirements: Requirement[], table: Indexed): Lookup | undefined {
  const all = requirements.flatMap((requirement): Lookup | Lookup[] => {
    const { all: conjuncts, any: choices } = requirement.condition;
    const within = (conditions: Condition[]): Lookup | undefined =>
      lookupOfAll(
        conditions.map((condition) => ({ ...requirement, condition })),
        table,
      );
    if (conjuncts) return within(conjuncts) ?? [];
    if (!choices) return equalityLookup(requirement, table) ?? [];
    const any = choices.map((choice) => within([choice]));
    return any.every((lookup) => lookup !== undefined) ? { any } : [];
  });
  all.push(...rangeLookups(requirements, table));
  return all.length > 0 ? { all } : undefined;
}

/** Undefined if only a full read will do. */
export const lookupOf = (scan: Scan, table: Indexed): Lookup | undefined => lookupOfAll(scan.requirements, table);

/** The columns by which a subquery picks a scan's rows, anew for each row of an outer query. */
export function correlatedColumns({ node, requirements }: Scan): string[] {
  const columns = requirements.flatMap(({ condition, node: at, alias }) => {
    const comparison = at === node ? comparisonOn(condition, alias) : undefined;
    return comparison?.operator === '=' && isColumn(comparison.right) ? comparison.left.column : [];
  });
  return [...new Set(columns)];
}
