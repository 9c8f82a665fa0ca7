import type { Node, ScanToken } from 'libpg-query';

// PostgreSQL's own parser, for SQL that the server printed. Every place in a text is counted in bytes.

export type Parser = Pick<typeof import('libpg-query'), 'parseSync' | 'scanSync' | 'hasSqlDetails'>;

let loading: Promise<Parser> | undefined;

/** Loaded on demand, so that commands which read no SQL start without it. */
export function loadParser(): Promise<Parser> {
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

/** None if the parser turns the text down, as it does an older server's name that has since become a keyword. */
export async function parseStatements(text: string): Promise<Statement[]> {
  if (text.trim() === '') return [];
  const parser = await loadParser();
  try {
    return (parser.parseSync(text).stmts ?? []).map(({ stmt, stmt_location: start = 0, stmt_len: length }) => ({
      node: stmt as AnyNode,
      start,
      end: length ? start + length : Buffer.byteLength(text),
    }));
  } catch (error) {
    if (parser.hasSqlDetails(error)) return [];
    throw error;
  }
}

/** The last statement of a text, past any SET that prepares for it. */
export async function parseLast(text: string): Promise<AnyNode> {
  return (await parseStatements(text)).at(-1)?.node ?? {};
}

export async function tokensOf(text: string): Promise<ScanToken[]> {
  return text === '' ? [] : (await loadParser()).scanSync(text).tokens;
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
