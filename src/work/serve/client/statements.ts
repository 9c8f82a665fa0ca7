import type { Node } from 'libpg-query';
import { quoteName } from '../../../db/postgres/sql.js';
import { sliceBytes } from '../../../db/postgres/parser.js';
import { closingBracket, isKeyword, type Parser } from '../../query/sql/parser.js';
import { sqlError } from '../wire/errors.js';

// A client's statements, and which of them read rows. What a client may do is not decided here, but by its role's privileges.

export interface Statement {
  node: Node;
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
  return parsed.map(({ stmt, stmt_location: start = 0, stmt_len: length }) => {
    offset += characters(bytes.toString('utf8', at, (at = start)));
    return { node: stmt!, text: bytes.toString('utf8', start, length ? start + length : undefined), offset };
  });
}

/** These pass a read-only transaction, and would outlast the client or leave its text in the server's files. */
export function refuseLasting({ node }: Statement): void {
  const isPrepare = 'TransactionStmt' in node && node.TransactionStmt.kind === 'TRANS_STMT_PREPARE';
  const command = isPrepare
    ? 'PREPARE TRANSACTION'
    : 'NotifyStmt' in node
      ? 'NOTIFY'
      : 'ListenStmt' in node && 'LISTEN';
  if (command) throw sqlError('25006', `cannot execute ${command} in a read-only transaction`);
}

export function readingPart(parser: Parser, node: Node, text: string): ReadingPart | undefined {
  if ('SelectStmt' in node || 'DeclareCursorStmt' in node) return { text, offset: 0, hasPlan: true };
  if ('ExecuteStmt' in node) return { text, offset: 0, hasPlan: true, executes: node.ExecuteStmt.name };
  if ('DoStmt' in node || 'CallStmt' in node) return { text, offset: 0, hasPlan: false };
  if (!('CopyStmt' in node) && !('ExplainStmt' in node)) return undefined;
  const tokens = parser.tokens(text)!;
  const inner = (query: Node | undefined, start: number, end?: number): ReadingPart | undefined => {
    const part = query && readingPart(parser, query, sliceBytes(text, start, end));
    return part && { ...part, offset: characters(sliceBytes(text, 0, start)) };
  };
  if ('CopyStmt' in node) {
    const { is_from: isFrom, query, relation } = node.CopyStmt;
    if (!relation) return inner(query, tokens[1]!.end, tokens[closingBracket(tokens, 1)]!.start);
    const name = [relation.schemaname ?? [], relation.relname!].flat().map(quoteName).join('.');
    return isFrom ? undefined : { text: `SELECT FROM ${name}`, offset: -Infinity, hasPlan: true };
  }
  const { query, options = [] } = node.ExplainStmt;
  if (!options.some((option) => 'DefElem' in option && option.DefElem.defname === 'analyze')) return undefined;
  let first = tokens[1]!.text === '(' ? closingBracket(tokens, 1) + 1 : 1;
  while (isKeyword(tokens[first], 'analyze', 'analyse', 'verbose')) first++;
  return inner(query, tokens[first]!.start);
}

/** Whether it must not be put in a transaction that the client has not asked for. */
export const standsAlone = ({ node }: Statement): boolean =>
  'DiscardStmt' in node || ('TransactionStmt' in node && node.TransactionStmt.kind !== 'TRANS_STMT_ROLLBACK');

/** Whether it may have set its transaction's isolation level or made it writable. */
export function setsTransaction({ node }: Statement): boolean {
  if ('VariableSetStmt' in node) return /^transaction/i.test(node.VariableSetStmt.name ?? '');
  return 'TransactionStmt' in node && /^TRANS_STMT_(BEGIN|START)$/.test(node.TransactionStmt.kind ?? '');
}
