import type { Node, RangeVar, ScanToken, SelectStmt, TypeName } from 'libpg-query';
import {
  closingBracket,
  hasUnicodeEscapes,
  isKeyword,
  type Parser,
  sliceBytes,
  stringsOf,
  walkTree,
  wordOf,
} from '../../../db/postgres/parser.js';
import { compile, literal } from '../../../db/postgres/sql.js';
import { Rewritten } from './sql-text.js';

// What a statement's plan does not show, and its text does.

/** A parameter's text, or undefined for one that was sent in a binary form that is not known here. */
export type Parameter = string | null | undefined;

/** Something that a statement can name, and the text that stands behind it. */
export interface NamedDefinition {
  /** As in `Facts.words`. The empty one is used without being named, as an implicit cast is. */
  word: string;
  /** `code` is a function's body, or names the functions of an operator, an aggregate, a cast or a domain. */
  kind: 'view' | 'code' | 'compiled';
  text: string;
}

/** Of a statement and of all that it names, at any depth. */
export interface Facts {
  /** Each name and operator. One that is called is also there as `name(`, and one that follows a dot as `.name`. */
  words: Set<string>;
  /** The names of the types that its queries cast to. */
  types: Set<string>;
  /** Whether a function may read a table by itself. */
  hasHiddenReads: boolean;
  /** Whether a try may miss a table that a function reads: it is left to a cursor or to chance, or the scan is not counted. */
  eludesTries: boolean;
  /** Whether it has ONLY before a table. */
  usesOnly: boolean;
  /** Whether an alias renames a table's columns, which the plan then calls by those names. */
  renamesColumns: boolean;
  /** Whether `tableoid` is used other than to name its table. */
  usesTableOid: boolean;
  /** The largest LIMIT. Infinity if one is not a constant, or has an OFFSET or ties. */
  largestLimit: number;
  /** Each VALUES list in SQL. Undefined if one is not made of constants. */
  valuesLists: string[] | undefined;
}

/** The built-in functions that run a query of their own. */
const RUNS_QUERY = /^((query|table|cursor|schema|database)_to_xml.*|ts_stat|ts_rewrite)\($/;
const ELUSIVE = /^(tablesample|(random.*|.*uuid.*|clock_timestamp|statement_timestamp|timeofday|set_config)\()$/;
const NOT_CONSTANT = new Set(['FuncCall', 'SubLink', 'ColumnRef', 'SQLValueFunction']);

function addWords(facts: Facts, tokens: ScanToken[]): void {
  for (const [at, token] of tokens.entries()) {
    const word = wordOf(token);
    facts.words.add(word);
    if (tokens[at + 1]?.text === '(') facts.words.add(`${word}(`);
    if (tokens[at - 1]?.text === '.') facts.words.add(`.${word}`);
    facts.hasHiddenReads ||= hasUnicodeEscapes(token);
    facts.usesOnly ||= isKeyword(token, 'only') && !isKeyword(tokens[at - 1], 'row', 'rows', 'read');
    if (word === 'tableoid')
      facts.usesTableOid ||=
        tokens
          .slice(at + 1, at + 3)
          .map(wordOf)
          .join('') !== '::regclass';
  }
}

/** SQL and PL/pgSQL reach a table only through one of a few keywords. */
function mayReadRows(tokens: ScanToken[]): boolean {
  const brackets: (ScanToken | undefined)[] = [];
  return tokens.some((token, at) => {
    if (token.text === '(') brackets.push(tokens[at - 1]);
    if (token.text === ')') brackets.pop();
    if (!isKeyword(token, 'from')) return isKeyword(token, 'table', 'execute', 'values', 'copy', 'limit', 'fetch');
    const isOfComparison = isKeyword(tokens[at - 1], 'distinct') && isKeyword(tokens[at - 2], 'is', 'not');
    return !isOfComparison && !isKeyword(brackets.at(-1), 'extract', 'substring', 'trim', 'overlay');
  });
}

function countOf(node: Node | undefined, parameters: Parameter[]): number {
  if (node && 'TypeCast' in node) return countOf(node.TypeCast.arg, parameters);
  if (node && 'A_Const' in node && node.A_Const.ival) return node.A_Const.ival.ival ?? 0;
  const text = node && 'ParamRef' in node ? parameters[node.ParamRef.number! - 1] : undefined;
  return /^\d+$/.test(text ?? '') ? Number(text) : Infinity;
}

/** With the parameters written in. */
function valuesListsOf(text: string, tokens: ScanToken[], parameters: Parameter[]): string[] | undefined {
  const lists: string[] = [];
  for (const [first, token] of tokens.entries()) {
    if (!isKeyword(token, 'values') || tokens[first + 1]?.text !== '(') continue;
    let last = closingBracket(tokens, first + 1);
    while (tokens[last + 1]?.text === ',' && tokens[last + 2]?.text === '(') last = closingBracket(tokens, last + 2);
    const edits = [];
    for (const { tokenName, text: name, start, end } of tokens.slice(first, last)) {
      if (tokenName !== 'PARAM') continue;
      const value = parameters[Number(name.slice(1)) - 1];
      if (value === undefined) return undefined;
      const constant = value === null ? 'NULL' : compile(literal(value)).sql;
      edits.push({ start: start - token.start, end: end - token.start, text: ` ${constant} ` });
    }
    lists.push(new Rewritten(sliceBytes(text, token.start, tokens[last]!.end), edits).text);
  }
  return lists;
}

/** The definitions that statements can name. */
export class Vocabulary {
  private readonly definitions = new Map<string, NamedDefinition[]>();

  constructor(
    private readonly parser: Parser,
    definitions: NamedDefinition[],
  ) {
    for (const definition of definitions)
      this.definitions.set(definition.word, [...(this.definitions.get(definition.word) ?? []), definition]);
  }

  factsOf(text: string, parameters: Parameter[]): Facts {
    const facts: Facts = {
      words: new Set(['']),
      types: new Set(),
      hasHiddenReads: false,
      eludesTries: false,
      usesOnly: false,
      renamesColumns: false,
      usesTableOid: false,
      // The planner itself puts a LIMIT 1 where a DISTINCT or a min() has only constants.
      largestLimit: 1,
      valuesLists: [],
    };
    this.addQuery(facts, text, parameters);
    // The loop also meets the words that it adds.
    for (const word of facts.words) {
      facts.hasHiddenReads ||= RUNS_QUERY.test(word);
      facts.eludesTries ||= ELUSIVE.test(word);
      for (const { kind, text: body } of this.definitions.get(word) ?? []) {
        if (kind === 'view') this.addQuery(facts, body, []);
        else this.addCode(facts, kind === 'code' ? body : undefined);
      }
    }
    return facts;
  }

  private addCode(facts: Facts, body: string | undefined): void {
    const tokens = body === undefined ? undefined : this.parser.tokens(body);
    facts.hasHiddenReads ||= !tokens || mayReadRows(tokens);
    addWords(facts, tokens ?? []);
    // A column may be called `open` too, but no name follows it.
    facts.eludesTries ||= (tokens ?? []).some(
      (token, at, all) =>
        wordOf(token) === 'open' &&
        /^[\p{L}_"$]/u.test(all[at + 1]?.text ?? '') &&
        !isKeyword(all[at + 1], 'from', 'as', 'and', 'or', 'then', 'is', 'into'),
    );
  }

  private addQuery(facts: Facts, text: string, parameters: Parameter[]): void {
    const tokens = this.parser.tokens(text) ?? [];
    const statements = this.parser.statements(text);
    addWords(facts, tokens);
    facts.hasHiddenReads ||= statements.length === 0;
    const lists = valuesListsOf(text, tokens, parameters);
    facts.valuesLists = lists && facts.valuesLists?.concat(lists);
    walkTree(statements, (name, value) => {
      if (name === 'typeName') facts.types.add(stringsOf((value as TypeName).names).at(-1)!);
      if (name === 'RangeVar') facts.renamesColumns ||= (value as RangeVar).alias?.colnames !== undefined;
      if (name === 'valuesLists')
        walkTree(value, (inner) => {
          if (NOT_CONSTANT.has(inner)) facts.valuesLists = undefined;
        });
      const { limitCount, limitOffset, limitOption } = (value ?? {}) as SelectStmt;
      const isOpen = limitOffset !== undefined || limitOption === 'LIMIT_OPTION_WITH_TIES';
      if (limitCount ?? limitOffset)
        facts.largestLimit = Math.max(facts.largestLimit, isOpen ? Infinity : countOf(limitCount, parameters));
    });
  }
}
