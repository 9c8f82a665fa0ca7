import { type AnyNode, parseStatements, stringsOf } from '../../postgres/parser.js';

// A statement's parse tree, without what PostgreSQL may add or take away when it reads the statement again.

const PLACES = /^(.*location|.*list_start|.*list_end)$/;
/** pg_dump and the catalog print these in different orders. */
const UNORDERED = /^(options|constraints)$/;

const isBuiltIn = ({ TypeCast: cast }: AnyNode): boolean => {
  const names = stringsOf(cast?.typeName?.names);
  return names.length === 1 || names[0] === 'pg_catalog';
};

function withoutCasts(node: AnyNode): AnyNode {
  return isBuiltIn(node) ? withoutCasts(node.TypeCast!.arg as AnyNode) : node;
}

/** The operands of an AND within an AND are the outer one's, and likewise for OR. */
function operandsOf(operator: string | undefined, operands: AnyNode[]): AnyNode[] {
  return operands.map(withoutCasts).flatMap((operand) => {
    const inner = operand.BoolExpr;
    return inner && inner.boolop === operator && operator !== 'NOT_EXPR'
      ? operandsOf(operator, inner.args as AnyNode[])
      : operand;
  });
}

function simplify(value: unknown): unknown {
  if (Array.isArray(value)) return value.map(simplify);
  if (typeof value !== 'object' || value === null) return value;
  const node = withoutCasts(value);
  const { A_Const: constant, BoolExpr: logic, ResTarget: target } = node;
  // A negative number is printed as a string with a cast.
  if (constant?.ival ?? constant?.fval ?? constant?.sval)
    return constant.sval?.sval ?? constant.fval?.fval ?? String(constant.ival?.ival ?? 0);
  if (logic) return [logic.boolop, simplify(operandsOf(logic.boolop, logic.args as AnyNode[]))];
  // A constant that had no name in a subquery gets its type's.
  if (target?.val && withoutCasts(target.val).A_Const) return simplify(target.val);
  return Object.fromEntries(
    Object.entries(node).flatMap(([field, inner]): [string, unknown][] => {
      if (PLACES.test(field)) return [];
      const simple = simplify(inner);
      const isUnordered = UNORDERED.test(field) && Array.isArray(simple);
      return [[field, isUnordered ? simple.map((item) => JSON.stringify(item)).sort() : simple]];
    }),
  );
}

export const normalizeNode = (node: unknown): string => JSON.stringify(simplify(node));

/** Equal for two texts that mean the same, as far as their parse shows. */
export async function normalizeSql(text: string, isIgnored?: (node: AnyNode) => boolean): Promise<string> {
  const statements = await parseStatements(text);
  return statements.length === 0
    ? text
    : normalizeNode(statements.flatMap(({ node }) => (isIgnored?.(node) ? [] : node)));
}
