import type { Node, ScanToken } from 'libpg-query';
import { closingBracket, type Parser, sliceBytes, stringsOf } from '../../../db/postgres/parser.js';

// The conditions that EXPLAIN VERBOSE prints, as far as they compare columns and constants.

export interface ColumnOperand {
  alias: string;
  column: string;
  /** The built-in type that it is cast to. */
  cast?: string;
}

export interface Constant {
  /** An array's text, if it follows ANY. */
  value: string;
  /** The built-in type's name, or undefined for any other type. */
  type?: string;
}

export interface Comparison {
  operator: string;
  left: ColumnOperand;
  /** Absent for a test of one column, such as IS NULL. */
  right?: ColumnOperand | Constant;
  isAny?: boolean;
}

/** One that has none of the optional fields is not understood. */
export interface Condition {
  text: string;
  all?: Condition[];
  any?: Condition[];
  comparison?: Comparison;
}

/** What each operator becomes when its operands change places. */
const MIRRORED = new Map(Object.entries({ '=': '=', '<>': '<>', '<': '>', '<=': '>=', '>': '<', '>=': '<=' }));
const PATTERN_MATCHES = ['~~', '~~*', '!~~', '~', '~*'];

export const isColumn = (operand: ColumnOperand | Constant | undefined): operand is ColumnOperand =>
  operand !== undefined && 'column' in operand;

export function operandOf(node: Node | undefined): ColumnOperand | Constant | undefined {
  const cast = node && 'TypeCast' in node ? node.TypeCast : undefined;
  const inner = cast ? cast.arg : node;
  const names = stringsOf(cast?.typeName?.names);
  const isPlain = (names.length === 1 || names[0] === 'pg_catalog') && !cast?.typeName?.typmods;
  const type = isPlain ? names.at(-1) : undefined;
  if (inner && 'ColumnRef' in inner) {
    const [alias, column] = stringsOf(inner.ColumnRef.fields);
    return alias && column && (!cast || type) ? { alias, column, cast: type } : undefined;
  }
  if (!inner || !('A_Const' in inner)) return undefined;
  const { sval, ival, fval } = inner.A_Const;
  const value = sval ? (sval.sval ?? '') : ival ? String(ival.ival ?? 0) : fval?.fval;
  return value === undefined ? undefined : { value, type: cast ? type : ival ? 'int4' : 'numeric' };
}

/** The same comparison, written the other way round. */
export function mirrored({ operator, left, right, isAny }: Comparison): Comparison | undefined {
  const other = MIRRORED.get(operator);
  return other && isColumn(right) && !isAny ? { operator: other, left: right, right: left } : undefined;
}

function comparisonOf(node: Node | undefined): Comparison | undefined {
  if (!node) return undefined;
  if (!('A_Expr' in node)) {
    const tested = operandOf('NullTest' in node ? node.NullTest.arg : node);
    return isColumn(tested) ? { operator: 'IS', left: tested } : undefined;
  }
  const { kind, name, lexpr, rexpr } = node.A_Expr;
  const operator = stringsOf(name).join('.');
  const [left, right] = [operandOf(lexpr), operandOf(rexpr)];
  const isAny = kind === 'AEXPR_OP_ANY';
  const mirror = MIRRORED.get(operator);
  if (!left || !right || !(isAny || kind === 'AEXPR_OP') || !(mirror ?? PATTERN_MATCHES.includes(operator)))
    return undefined;
  if (isColumn(left)) return { operator, left, right, isAny };
  return isColumn(right) && mirror && !isAny ? { operator: mirror, left: right, right: left } : undefined;
}

/** EXPLAIN brackets each operand of AND and OR. They are parsed one by one, since one that holds a subplan is not SQL. */
export function parseCondition(parser: Parser, whole: string): Condition {
  function parse(tokens: ScanToken[]): Condition {
    const text = sliceBytes(whole, tokens[0]!.start, tokens.at(-1)!.end);
    const operands: ScanToken[][] = [];
    let joiner: string | undefined;
    if (tokens[0]!.text === '(' && closingBracket(tokens, 0) === tokens.length - 1) {
      let start = 1;
      for (let at = 1; at < tokens.length - 1; at++) {
        const word = tokens[at]!.text;
        if (word === '(') at = closingBracket(tokens, at);
        if (word !== 'AND' && word !== 'OR') continue;
        joiner = word;
        operands.push(tokens.slice(start, at));
        start = at + 1;
      }
      operands.push(tokens.slice(start, -1));
    }
    if (!joiner) return { text, comparison: comparisonOf(parser.expression(text)) };
    return { text, [joiner === 'AND' ? 'all' : 'any']: operands.map(parse) };
  }
  const tokens = parser.tokens(whole);
  return tokens?.length ? parse(tokens) : { text: whole };
}

export const conjunctsOf = (condition: Condition): Condition[] => condition.all?.flatMap(conjunctsOf) ?? [condition];

/** Whether it only compares columns of `alias` with constants, and so gives the same whenever it is evaluated. */
export function isSelfContained({ all, any, comparison }: Condition, alias: string): boolean {
  const parts = all ?? any;
  if (parts) return parts.every((part) => isSelfContained(part, alias));
  return comparison?.left.alias === alias && !isColumn(comparison.right);
}
