import type { RangeVar } from 'libpg-query';
import { type AnyNode, closingBracket, isKeyword, type Parser, sliceBytes } from '../../../db/postgres/parser.js';
import type { TableName } from '../../../db/postgres/sql.js';

// What stored DDL says of views and of inheritance. It was printed by the server, with every name qualified.

export interface ViewDefinition {
  view: TableName;
  select: string;
  isMaterialized: boolean;
}

const nameOf = ({ schemaname, relname }: RangeVar): TableName => ({ schema: schemaname ?? '', name: relname! });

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
  return statements.flatMap((text) =>
    parser.statements(text).flatMap(({ node, start, end }) => {
      const view = node.ViewStmt?.view ?? node.CreateTableAsStmt?.into?.rel;
      if (!view) return [];
      return {
        view: nameOf(view),
        select: selectIn(parser, sliceBytes(text, start, end)),
        isMaterialized: !node.ViewStmt,
      };
    }),
  );
}

export function inheritanceIn(parser: Parser, statements: string[]): { heir: TableName; parents: TableName[] }[] {
  return statements
    .flatMap((statement) => parser.statements(statement))
    .flatMap(({ node }) => {
      if (!node.AlterTableStmt) return [];
      const { relation, cmds = [] } = node.AlterTableStmt;
      const parents = cmds.flatMap((command) => {
        const { subtype, def } = (command as AnyNode).AlterTableCmd ?? {};
        return subtype === 'AT_AddInherit' && def && 'RangeVar' in def ? nameOf(def.RangeVar) : [];
      });
      return parents.length > 0 ? { heir: nameOf(relation!), parents } : [];
    });
}

export const makesPartitionedTable = (parser: Parser, statements: string[]): boolean =>
  statements
    .flatMap((statement) => parser.statements(statement))
    .some(({ node }) => node.CreateStmt?.partspec !== undefined);
