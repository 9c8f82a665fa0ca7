import type { ColumnRef, Node, RangeVar, ScanToken, SelectStmt } from 'libpg-query';
import { type F2Error, refused } from '../../../core/errors.js';
import type { SpelledName } from '../../../db/postgres/names.js';
import { type Parser, stringsOf } from '../../../db/postgres/parser.js';
import { invalidQuery } from '../sql/sql-text.js';

// What a SELECT names, by PostgreSQL's own parser.

/** One place where a query names a table or a view. */
export interface Reference extends SpelledName {
  /** Its name in the text, in bytes, and where an alias would go. `TABLE name` takes none. */
  start: number;
  end: number;
  aliasAt?: number;
  alias?: string;
  isOnly: boolean;
  /** Whether `*`, a natural join or a list of aliases takes its columns without naming them. */
  isWhole: boolean;
  /** Whether its FROM has another table of its name, and neither has an alias. */
  hasNamesake: boolean;
}

/** A column's name with its qualifiers. `*` is an empty name. */
export interface ColumnName {
  parts: string[];
  start: number;
  /** Where its last part begins. */
  lastAt: number;
}

export interface ParsedSelect {
  text: string;
  references: Reference[];
  columns: ColumnName[];
}

const WRITES = new Set(['InsertStmt', 'UpdateStmt', 'DeleteStmt', 'MergeStmt', 'intoClause', 'lockingClause']);

function notReadOnly(): F2Error {
  return refused(
    'INVALID_QUERY',
    'query takes one SELECT, which neither writes nor locks rows.',
    'To keep its result in a table, use --into.',
  );
}

class Walk {
  readonly parsed: ParsedSelect;
  private readonly places: Map<number, number>;

  constructor(
    text: string,
    private readonly tokens: ScanToken[],
  ) {
    this.parsed = { text, references: [], columns: [] };
    this.places = new Map(tokens.map(({ start }, place) => [start, place]));
  }

  /** `ctes` are the names that WITH clauses have taken here. */
  select(statement: SelectStmt, ctes: Set<string>): void {
    const { withClause, larg, rarg, fromClause = [], ...rest } = statement;
    const defined = (withClause?.ctes ?? []).flatMap((node) => ('CommonTableExpr' in node ? node.CommonTableExpr : []));
    const visible = new Set([...ctes, ...(withClause?.recursive ? defined.map(({ ctename }) => ctename!) : [])]);
    for (const { ctename, ctequery } of defined) {
      this.visit(ctequery, new Set(visible));
      visible.add(ctename!);
    }
    for (const arm of [larg, rarg]) if (arm) this.select(arm, visible);
    const targets = (rest.targetList ?? []).flatMap((node) =>
      'ResTarget' in node && node.ResTarget.val && 'ColumnRef' in node.ResTarget.val
        ? node.ResTarget.val.ColumnRef
        : [],
    );
    const stars = targets.filter(({ fields = [] }) => fields.length === 1 && 'A_Star' in fields[0]!);
    const own = fromClause.flatMap((item) => this.fromItem(item, visible, stars.length > 0));
    for (const reference of own) {
      // The star of `TABLE name` is nowhere in the text.
      if (stars.some(({ location }) => location === -1)) reference.aliasAt = undefined;
      reference.hasNamesake =
        !reference.alias &&
        own.some((other) => !other.alias && other.name === reference.name && other.schema !== reference.schema);
    }
    this.visit(rest, visible);
  }

  private fromItem(item: Node | undefined, ctes: Set<string>, isWhole: boolean): Reference[] {
    if (item && 'RangeVar' in item) return this.reference(item.RangeVar, ctes, isWhole);
    if (item && 'RangeTableSample' in item) {
      const { relation, ...rest } = item.RangeTableSample;
      this.visit(rest, ctes);
      // Which rows are drawn depends on how many fit a page.
      return this.fromItem(relation, ctes, true);
    }
    if (!item || !('JoinExpr' in item)) {
      this.visit(item, ctes);
      return [];
    }
    const { larg, rarg, quals, usingClause, isNatural = false, alias } = item.JoinExpr;
    for (const name of stringsOf(usingClause)) this.parsed.columns.push({ parts: [name], start: 0, lastAt: 0 });
    this.visit(quals, ctes);
    return [larg, rarg].flatMap((side) => this.fromItem(side, ctes, isWhole || isNatural || alias !== undefined));
  }

  private reference(
    { catalogname, schemaname: schema, relname, alias, inh, location = 0 }: RangeVar,
    ctes: Set<string>,
    isWhole: boolean,
  ): Reference[] {
    const name = relname!;
    if (schema === undefined && ctes.has(name)) return [];
    const first = this.places.get(location)!;
    const last = first + 2 * [catalogname, schema].filter(Boolean).length;
    const [before, after] = [this.tokens[first - 1], this.tokens[last + 1]];
    const goesOn = inh ? after?.text === '*' : before?.text === '(' && after?.text === ')';
    const { end } = this.tokens[last]!;
    const reference = {
      schema,
      name,
      start: location,
      end,
      aliasAt: goesOn ? after!.end : end,
      alias: alias?.aliasname,
      isOnly: !inh,
      isWhole: isWhole || alias?.colnames !== undefined,
      hasNamesake: false,
    };
    this.parsed.references.push(reference);
    return [reference];
  }

  private visit(node: unknown, ctes: Set<string>): void {
    if (typeof node !== 'object' || node === null) return;
    for (const [kind, child] of Object.entries(node)) {
      if (WRITES.has(kind)) throw notReadOnly();
      if (kind === 'SelectStmt') this.select(child as SelectStmt, ctes);
      else if (kind === 'ColumnRef') this.column(child as ColumnRef);
      else this.visit(child, ctes);
    }
  }

  private column({ fields, location: start = 0 }: ColumnRef): void {
    const parts = stringsOf(fields);
    this.parsed.columns.push({
      parts,
      start,
      lastAt: this.tokens[(this.places.get(start) ?? 0) + 2 * (parts.length - 1)]?.start ?? start,
    });
  }
}

export function parseSelect(parser: Parser, text: string): ParsedSelect {
  if (text.trim() === '' || text.includes('\0')) throw notReadOnly();
  const statements = parser.parse(text);
  if (!Array.isArray(statements)) throw invalidQuery(statements.message, text, statements.position);
  const statement = statements[0]?.node.SelectStmt;
  if (statements.length !== 1 || !statement) throw notReadOnly();
  const walk = new Walk(text, parser.tokens(text)!);
  walk.select(statement, new Set());
  return walk.parsed;
}

/** The columns of a table that a query may need through one reference. It errs on the side of more. */
export function neededColumns({ columns }: ParsedSelect, reference: Reference, names: string[]): string[] {
  const own = reference.alias ?? reference.name;
  // `t`, `t.*`, and `t.f` for a function f of the row.
  const takesRow = ({ parts }: ColumnName): boolean => !names.includes(parts.at(-1)!) && parts.slice(-2).includes(own);
  if (reference.isWhole || columns.some(takesRow)) return names;
  return names.filter((name) => columns.some(({ parts }) => parts.at(-1) === name));
}
