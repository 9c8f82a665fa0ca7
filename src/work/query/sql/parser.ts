import { sql } from 'kysely';
import type { Node, RawStmt, ScanToken } from 'libpg-query';
import { foldCase } from '../../../db/postgres/names.js';
import { loadParser, type Parser as Library, sliceBytes } from '../../../db/postgres/parser.js';
import type { Session } from '../../../db/postgres/session.js';

// PostgreSQL's own parser. It is that of the newest version, and is told which words the server takes for plain names.

export interface SyntaxFault {
  message: string;
  /** In characters, from 0. */
  position: number;
}

const [PLAIN_NAME, UNICODE_NAME] = [258, 259];
const UNDERSCORE = 0x5f;

/** A name or a keyword as the server reads it, and any other token as it is written. */
export function wordOf({ text, tokenType, keywordKind }: ScanToken): string {
  if (tokenType !== PLAIN_NAME && keywordKind === 0) return text;
  return text.startsWith('"') ? text.slice(1, -1).replaceAll('""', '"') : foldCase(text);
}

/** `wordOf` does not decode such a name. */
export const hasUnicodeEscapes = ({ tokenType }: ScanToken): boolean => tokenType === UNICODE_NAME;

export const isKeyword = (token: ScanToken | undefined, ...words: string[]): boolean =>
  token !== undefined && token.keywordKind !== 0 && words.includes(foldCase(token.text));

/** The place of the token that closes the bracket at `open`. */
export function closingBracket(tokens: ScanToken[], open: number): number {
  for (let at = open, depth = 0; at < tokens.length; at++) {
    depth += tokens[at]!.text === '(' ? 1 : tokens[at]!.text === ')' ? -1 : 0;
    if (depth === 0) return at;
  }
  return tokens.length - 1;
}

/** Calls `visit` for each field of a parse tree, at any depth. */
export function walkTree(tree: unknown, visit: (name: string, value: unknown) => void): void {
  if (typeof tree !== 'object' || tree === null) return;
  for (const [name, value] of Object.entries(tree)) {
    visit(name, value);
    walkTree(value, visit);
  }
}

export class Parser {
  private constructor(
    private readonly library: Library,
    private readonly keywords: Set<string>,
  ) {}

  static async forServer(session: Session): Promise<Parser> {
    const library = await loadParser();
    const words = await session.query(sql<{ word: string }>`SELECT word FROM pg_catalog.pg_get_keywords()`);
    return new Parser(library, new Set(words.map(({ word }) => word)));
  }

  /** Without the comments. Undefined if the text is not made of SQL's tokens. */
  tokens(text: string): ScanToken[] | undefined {
    if (text.trim() === '') return [];
    try {
      return this.library.scanSync(text).tokens.filter(({ tokenName }) => !tokenName.endsWith('_COMMENT'));
    } catch (error) {
      if (error instanceof WebAssembly.RuntimeError) throw error;
      return undefined;
    }
  }

  parse(text: string): RawStmt[] | SyntaxFault {
    if (text.trim() === '') return [];
    // A word that only later versions reserve, such as system_user, is parsed in a disguise of the same length.
    const bytes = Buffer.from(text);
    const disguised = new Map<unknown, string>();
    for (const token of this.tokens(text) ?? []) {
      const word = wordOf(token);
      if (token.keywordKind === 0 || this.keywords.has(word)) continue;
      bytes[token.start] = UNDERSCORE;
      disguised.set(`_${word.slice(1)}`, word);
    }
    try {
      const statements = this.library.parseSync(bytes.toString()).stmts ?? [];
      if (disguised.size === 0) return statements;
      return JSON.parse(JSON.stringify(statements), (_, value: unknown) => disguised.get(value) ?? value) as RawStmt[];
    } catch (error) {
      if (!this.library.hasSqlDetails(error)) throw error;
      return { message: error.sqlDetails!.message, position: error.sqlDetails!.cursorPosition };
    }
  }

  /** None, if the text is not SQL. */
  statements(text: string): { node: Node; text: string }[] {
    const parsed = this.parse(text);
    return (Array.isArray(parsed) ? parsed : []).map(({ stmt, stmt_location: start = 0, stmt_len: length }) => ({
      node: stmt!,
      text: sliceBytes(text, start, length ? start + length : undefined),
    }));
  }

  /** Undefined if the text is not one expression. */
  expression(text: string): Node | undefined {
    const node = this.statements(`SELECT WHERE ${text}`)[0]?.node;
    return node && 'SelectStmt' in node ? node.SelectStmt.whereClause : undefined;
  }
}
