import {
  type AnyNode,
  closingBracket,
  isKeyword,
  type Parser,
  sliceBytes,
  wordOf,
} from '../../../db/postgres/parser.js';
import { quoteName } from '../../../db/postgres/sql.js';
import { sqlError } from '../wire/errors.js';

// A client's statements, and which of them read rows.

export interface Statement {
  node: AnyNode;
  text: string;
  /** The characters before it in the client's message. */
  offset: number;
}

/** The part of a statement that reads rows. */
export interface ReadingPart {
  text: string;
  /** The characters before it in the statement. */
  offset: number;
  hasPlan: boolean;
  /** The prepared statement that it executes. */
  executes?: string;
}

const characters = (text: string): number => text.length - (text.match(/[\uDC00-\uDFFF]/g)?.length ?? 0);

export function splitStatements(parser: Parser, text: string, encoding: BufferEncoding): Statement[] {
  const parsed = parser.parse(text);
  if (!Array.isArray(parsed))
    throw sqlError('42601', Buffer.from(parsed.message, encoding).toString('latin1'), {
      P: String(parsed.position + 1),
    });
  const bytes = Buffer.from(text);
  let [at, offset] = [0, 0];
  return parsed.map(({ node, start, end }) => {
    offset += characters(bytes.toString('utf8', at, (at = start)));
    return { node, text: bytes.toString('utf8', start, end), offset };
  });
}

/** The role's privileges stop whatever writes to a table from within one of these. */
const READING: (keyof AnyNode)[] = [
  ...(['SelectStmt', 'ExplainStmt', 'CopyStmt', 'CallStmt', 'LockStmt'] as const),
  ...(['DeclareCursorStmt', 'FetchStmt', 'ClosePortalStmt', 'PrepareStmt', 'ExecuteStmt', 'DeallocateStmt'] as const),
  ...(['TransactionStmt', 'ConstraintsSetStmt', 'VariableSetStmt', 'VariableShowStmt'] as const),
  ...(['DiscardStmt', 'UnlistenStmt'] as const),
];

/** Privileges alone would let a role change its own password and settings, or prepare a transaction that outlasts it. */
export function refuseOthers(parser: Parser, { node, text }: Statement): void {
  const isTwoPhase = node.TransactionStmt?.gid !== undefined || node.TransactionStmt?.kind === 'TRANS_STMT_PREPARE';
  if (!isTwoPhase && READING.some((type) => type in node)) return;
  const command = wordOf(parser.tokens(text)![0]!).toUpperCase();
  throw sqlError('25006', `cannot execute ${command} in a read-only transaction`);
}

export function readingPart(parser: Parser, node: AnyNode, text: string): ReadingPart | undefined {
  if (node.SelectStmt ?? node.DeclareCursorStmt) return { text, offset: 0, hasPlan: true };
  if (node.ExecuteStmt) return { text, offset: 0, hasPlan: true, executes: node.ExecuteStmt.name };
  if (node.CallStmt) return { text, offset: 0, hasPlan: false };
  if (!node.CopyStmt && !node.ExplainStmt) return undefined;
  const tokens = parser.tokens(text)!;
  const inner = (query: AnyNode | undefined, start: number, end?: number): ReadingPart | undefined => {
    const part = query && readingPart(parser, query, sliceBytes(text, start, end));
    return part && { ...part, offset: characters(sliceBytes(text, 0, start)) };
  };
  if (node.CopyStmt) {
    const { is_from: isFrom, query, relation } = node.CopyStmt;
    if (!relation) return inner(query, tokens[1]!.end, tokens[closingBracket(tokens, 1)]!.start);
    const name = [relation.schemaname ?? [], relation.relname!].flat().map(quoteName).join('.');
    return isFrom ? undefined : { text: `SELECT FROM ${name}`, offset: -Infinity, hasPlan: true };
  }
  const { query, options = [] } = node.ExplainStmt!;
  if (!options.some((option: AnyNode) => option.DefElem?.defname === 'analyze')) return undefined;
  let first = tokens[1]!.text === '(' ? closingBracket(tokens, 1) + 1 : 1;
  while (isKeyword(tokens[first], 'analyze', 'analyse', 'verbose')) first++;
  return inner(query, tokens[first]!.start);
}

/** Whether it must not be put in a transaction that the client has not asked for. */
export const standsAlone = ({ node }: Statement): boolean =>
  node.DiscardStmt !== undefined || (node.TransactionStmt?.kind ?? 'TRANS_STMT_ROLLBACK') !== 'TRANS_STMT_ROLLBACK';

export const commits = ({ node }: Statement): boolean => node.TransactionStmt?.kind === 'TRANS_STMT_COMMIT';

/** Whether it may have set its transaction's isolation level or made it writable. */
export function setsTransaction({ node }: Statement): boolean {
  if (node.VariableSetStmt) return /^transaction/i.test(node.VariableSetStmt.name ?? '');
  return /^TRANS_STMT_(BEGIN|START)$/.test(node.TransactionStmt?.kind ?? '');
}
