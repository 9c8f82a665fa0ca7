import { isDeepStrictEqual } from 'node:util';
import type { Node, RangeVar } from 'libpg-query';
import type { Access, Grant } from '../../core/format/manifest/definition-schema.js';
import {
  actionOf,
  type AnyNode,
  applyEdits,
  constraintOf,
  type Edit,
  parseStatements,
  type Statement,
  stringsOf,
  tokensOf,
} from '../postgres/parser.js';
import { quoteName } from '../postgres/sql.js';

// What one version of PostgreSQL writes, in the words that another takes.

function setNotNull({ node, start, end }: Statement, column: string): Edit {
  const { schemaname, relname } = node.AlterTableStmt!.relation!;
  const table = [schemaname!, relname!].map(quoteName).join('.');
  return { start, end, text: `ALTER TABLE ${table} ALTER COLUMN ${quoteName(column)} SET NOT NULL` };
}

function asLogged({ start }: Statement, kind: string, relation: RangeVar | undefined): Edit | undefined {
  return relation?.relpersistence === 'u' ? { start, end: relation.location!, text: `CREATE ${kind} ` } : undefined;
}

/** The option is never the first of its list. With `value`, it goes only if it has that one. */
async function withoutOption(text: string, options: Node[], name: string, value?: string): Promise<Edit | undefined> {
  const option = options.map((node) => (node as AnyNode).DefElem!).find(({ defname }) => defname === name);
  if (!option) return undefined;
  const tokens = await tokensOf(text);
  const first = tokens.findIndex(({ start }) => start === option.location);
  if (value !== undefined && tokens[first + 2]!.text !== value) return undefined;
  const next = tokens.slice(first).find((token) => token.text === ',' || token.text === ')')!;
  return { start: tokens[first - 1]!.start, end: next.start, text: '' };
}

async function reword(text: string, statement: Statement, version: number): Promise<Edit | undefined> {
  const { node } = statement;
  const [action, constraint] = [actionOf(node), constraintOf(node)];
  if (version >= 180000) {
    // With ONLY, the constraint would not be inherited.
    if (action?.subtype === 'AT_SetNotNull') return setNotNull(statement, action.name!);
    // UNLOGGED never had an effect on a partitioned table, and is now refused.
    return node.CreateStmt?.partspec && asLogged(statement, 'TABLE', node.CreateStmt.relation);
  }
  if (constraint?.contype === 'CONSTR_NOTNULL' && !constraint.skip_validation)
    return setNotNull(statement, stringsOf(constraint.keys)[0]!);
  if (node.CreatePublicationStmt)
    return withoutOption(text, node.CreatePublicationStmt.options ?? [], 'publish_generated_columns', 'none');
  if (version < 140000 && node.CreateRangeStmt)
    return withoutOption(text, node.CreateRangeStmt.params!, 'multirange_type_name');
  return version < 150000 ? asLogged(statement, 'SEQUENCE', node.CreateSeqStmt?.sequence) : undefined;
}

export async function forVersion(text: string, version: number): Promise<string> {
  const edits = await Promise.all((await parseStatements(text)).map((statement) => reword(text, statement, version)));
  return applyEdits(
    text,
    edits.filter((edit) => edit !== undefined),
  );
}

const BEFORE_MAINTAIN = ['INSERT', 'SELECT', 'UPDATE', 'DELETE', 'TRUNCATE', 'REFERENCES', 'TRIGGER'];

/** For a table of a version before 17, on a later one: whoever had all privileges has MAINTAIN too. */
export function withMaintain(access: Access): Access {
  const onTable = access.grants.filter(({ column }) => column === null);
  const isLastOfAll = (grant: Grant): boolean =>
    grant.privilege === 'TRIGGER' &&
    BEFORE_MAINTAIN.every((privilege) => onTable.some((other) => isDeepStrictEqual(other, { ...grant, privilege })));
  if (onTable.some(({ privilege }) => privilege === 'MAINTAIN')) return access;
  return {
    ...access,
    grants: access.grants.flatMap((grant) =>
      isLastOfAll(grant) ? [grant, { ...grant, privilege: 'MAINTAIN' }] : grant,
    ),
  };
}
