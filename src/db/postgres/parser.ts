import { sql } from 'kysely';
import type { Node, ScanToken } from 'libpg-query';
import { foldCase } from './names.js';
import type { Session } from './session.js';

// PostgreSQL's own parser, of the newest version. Every place in a text is counted in bytes.

type Library = Pick<typeof import('libpg-query'), 'parseSync' | 'scanSync' | 'hasSqlDetails'>;

let loading: Promise<Library> | undefined;

/** Loaded on demand, so that commands which read no SQL start without it. */
function loadLibrary(): Promise<Library> {
  return (loading ??= import('libpg-query').then(async (parser) => {
    await parser.loadModule();
    return parser;
  }));
}

type Keys<Union> = Union extends unknown ? keyof Union : never;

/** A node of any type, of which exactly one field is set. */
export type AnyNode = { [Type in Keys<Node>]?: Extract<Node, Record<Type, unknown>>[Type] };

export interface Statement {
  node: AnyNode;
  start: number;
  end: number;
}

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
    /** The server's. Without them, it has all that the parser has. */
    private readonly keywords?: Set<string>,
  ) {}

  static async newest(): Promise<Parser> {
    return new Parser(await loadLibrary());
  }

  /** It takes the words that only later versions reserve for plain names, as that server does. */
  static async forServer(session: Session): Promise<Parser> {
    const library = await loadLibrary();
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

  parse(text: string): Statement[] | SyntaxFault {
    if (text.trim() === '') return [];
    // A word that only later versions reserve, such as system_user, is parsed in a disguise of the same length.
    const bytes = Buffer.from(text);
    const disguised = new Map<unknown, string>();
    for (const token of (this.keywords && this.tokens(text)) ?? []) {
      const word = wordOf(token);
      if (token.keywordKind === 0 || this.keywords!.has(word)) continue;
      bytes[token.start] = UNDERSCORE;
      disguised.set(`_${word.slice(1)}`, word);
    }
    try {
      const { stmts = [] } = this.library.parseSync(bytes.toString());
      const statements = stmts.map(({ stmt, stmt_location: start = 0, stmt_len: length }) => ({
        node: stmt as AnyNode,
        start,
        end: length ? start + length : bytes.length,
      }));
      if (disguised.size === 0) return statements;
      return JSON.parse(
        JSON.stringify(statements),
        (_, value: unknown) => disguised.get(value) ?? value,
      ) as Statement[];
    } catch (error) {
      if (!this.library.hasSqlDetails(error)) throw error;
      return { message: error.sqlDetails!.message, position: error.sqlDetails!.cursorPosition };
    }
  }

  /** None, if the text is not SQL. */
  statements(text: string): Statement[] {
    const parsed = this.parse(text);
    return Array.isArray(parsed) ? parsed : [];
  }

  /** Undefined if the text is not one expression. */
  expression(text: string): Node | undefined {
    return this.statements(`SELECT WHERE ${text}`)[0]?.node.SelectStmt?.whereClause;
  }
}

/** None if the parser turns the text down, as it does an older server's name that has since become a keyword. */
export async function parseStatements(text: string): Promise<Statement[]> {
  return (await Parser.newest()).statements(text);
}

/** The last statement of a text, past any SET that prepares for it. */
export async function parseLast(text: string): Promise<AnyNode> {
  return (await parseStatements(text)).at(-1)?.node ?? {};
}

export async function tokensOf(text: string): Promise<ScanToken[]> {
  return text === '' ? [] : (await loadLibrary()).scanSync(text).tokens;
}

export const sliceBytes = (text: string, start: number, end?: number): string =>
  Buffer.from(text).toString('utf8', start, end);

export interface Edit {
  start: number;
  end: number;
  text: string;
}

/** The edits are in order, and do not overlap. */
export function applyEdits(text: string, edits: Edit[]): string {
  if (edits.length === 0) return text;
  const bytes = Buffer.from(text);
  const keptBefore = (index: number): string => bytes.toString('utf8', edits[index - 1]?.end ?? 0, edits[index]?.start);
  return edits.map((edit, index) => keptBefore(index) + edit.text).join('') + keptBefore(edits.length);
}

/** The only action of an ALTER TABLE. */
export function actionOf({ AlterTableStmt: alter }: AnyNode): AnyNode['AlterTableCmd'] {
  return alter?.cmds?.length === 1 ? (alter.cmds[0] as AnyNode).AlterTableCmd : undefined;
}

export const constraintOf = (node: AnyNode): AnyNode['Constraint'] =>
  (actionOf(node)?.def as AnyNode | undefined)?.Constraint;

/** The role that a statement makes an object's owner. */
export const newOwnerIn = (node: AnyNode): string | undefined =>
  (node.AlterOwnerStmt ?? actionOf(node))?.newowner?.rolename;

export const stringsOf = (nodes: Node[] = []): string[] => nodes.map((node) => (node as AnyNode).String?.sval ?? '');
