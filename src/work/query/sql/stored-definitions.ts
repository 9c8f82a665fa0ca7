import type { Node, RangeVar } from 'libpg-query';
import type { TableName } from '../../../db/postgres/sql.js';
import { sliceBytes } from '../../../db/postgres/parser.js';
import { closingBracket, isKeyword, type Parser } from './parser.js';

// What stored DDL says of views and of inheritance. It was printed by the server, with every name qualified.

export interface ViewDefinition {
  view: TableName;
  select: string;
  isMaterialized: boolean;
}

const nameOf = ({ schemaname, relname }: RangeVar): TableName => ({ schema: schemaname ?? '', name: relname! });

function viewIn(node: Node): RangeVar | undefined {
  if ('ViewStmt' in node) return node.ViewStmt.view;
  if ('CreateTableAsStmt' in node) return node.CreateTableAsStmt.into?.rel;
  return undefined;
}

/** What follows the AS, without WITH NO DATA or WITH CHECK OPTION. */
function selectIn(parser: Parser, text: string): string {
  const tokens = parser.tokens(text)!;
  let first = 0;
  while (!isKeyword(tokens[first], 'as'))
    first = (tokens[first]!.text === '(' ? closingBracket(tokens, first) : first) + 1;
  const ending = tokens.slice(-4).findLast((token) => isKeyword(token, 'with'));
  const hasEnding = ending && isKeyword(tokens.at(-1), 'data', 'option');
  return sliceBytes(text, tokens[first]!.end, hasEnding ? ending.start : undefined);
}

/** In the order of the statements. A view that is made in two steps is there twice, and finished by the second. */
export function viewsIn(parser: Parser, statements: string[]): ViewDefinition[] {
  return statements
    .flatMap((statement) => parser.statements(statement))
    .flatMap(({ node, text }) => {
      const view = viewIn(node);
      return view ? { view: nameOf(view), select: selectIn(parser, text), isMaterialized: !('ViewStmt' in node) } : [];
    });
}

export function inheritanceIn(parser: Parser, statements: string[]): { heir: TableName; parents: TableName[] }[] {
  return statements
    .flatMap((statement) => parser.statements(statement))
    .flatMap(({ node }) => {
      if (!('AlterTableStmt' in node)) return [];
      const { relation, cmds = [] } = node.AlterTableStmt;
      const parents = cmds.flatMap((command) => {
        const { subtype, def } = 'AlterTableCmd' in command ? command.AlterTableCmd : {};
        return subtype === 'AT_AddInherit' && def && 'RangeVar' in def ? nameOf(def.RangeVar) : [];
      });
      return parents.length > 0 ? { heir: nameOf(relation!), parents } : [];
    });
}

export const makesPartitionedTable = (parser: Parser, statements: string[]): boolean =>
  statements
    .flatMap((statement) => parser.statements(statement))
    .some(({ node }) => 'CreateStmt' in node && node.CreateStmt.partspec !== undefined);
