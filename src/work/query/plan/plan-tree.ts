import type { Parser } from '../../../db/postgres/parser.js';
import type { TableName } from '../../../db/postgres/sql.js';
import { type Condition, conjunctsOf, parseCondition } from './conditions.js';

// Which rows of a table can reach a statement's result. PostgreSQL's planner has pushed down to each scan and join just
// those conditions that may be applied there, whatever windows, limits and subqueries lie above.

/** The fields of EXPLAIN (VERBOSE, FORMAT json) that are read. */
export interface PlanNode {
  'Node Type': string;
  'Parent Relationship'?: string;
  'Join Type'?: string;
  'Relation Name'?: string;
  'Function Call'?: string;
  'Grouping Sets'?: unknown;
  Schema?: string;
  Alias?: string;
  Output?: string[];
  Filter?: string;
  'Index Cond'?: string;
  'Recheck Cond'?: string;
  'TID Cond'?: string;
  'Hash Cond'?: string;
  'Merge Cond'?: string;
  'Join Filter'?: string;
  Plans?: PlanNode[];
}

/** A condition that a scan's rows must meet, and the node that applies it. There the scan is called `alias`. */
export interface Requirement {
  condition: Condition;
  node: PlanNode;
  alias: string;
}

export interface Scan {
  node: PlanNode;
  relation: TableName;
  alias: string;
  /** A row that fails one of these changes nothing in the result. */
  requirements: Requirement[];
  /** Whether a LIMIT takes its rows as they come, so that any of them will do. */
  isLimited: boolean;
}

const SCAN_CONDITIONS = ['Filter', 'Index Cond', 'Recheck Cond', 'TID Cond'] as const;
const JOIN_CONDITIONS = ['Hash Cond', 'Merge Cond', 'Join Filter'] as const;
/** By the kind of join, the sides whose rows count for nothing unless they find a partner. */
const NEEDS_PARTNER: Record<string, string[] | undefined> = {
  Inner: ['Outer', 'Inner'],
  Semi: ['Outer', 'Inner'],
  'Right Semi': ['Outer', 'Inner'],
  Left: ['Inner'],
  Anti: ['Inner'],
  Right: ['Outer'],
  'Right Anti': ['Outer'],
};
/** Taking the rows with some value in a column out of their input changes only their output's rows with that value, or NULL. */
const ROW_BY_ROW =
  /^(Hash|Sort|Incremental Sort|Materialize|Memoize|Result|ProjectSet|Aggregate|Group|Nested Loop|(Hash|Merge) Join)$/;
/** Above these, EXPLAIN calls a column by its name in the first branch alone. */
const COMBINES_BRANCHES = /^((Merge )?Append|SetOp|Recursive Union)$/;

export class PlanTree {
  readonly scans: Scan[];
  private readonly parents = new Map<PlanNode, PlanNode | undefined>();
  /** By alias: a scan, or the node that appends the scans of a table's partitions or heirs. */
  private readonly named = new Map<string, PlanNode>();
  private readonly aliases = new Map<PlanNode, string>();

  /** `explained` is what EXPLAIN printed. */
  constructor(
    private readonly parser: Parser,
    explained: string,
  ) {
    const add = (node: PlanNode, parent?: PlanNode): void => {
      this.parents.set(node, parent);
      if (node.Alias !== undefined) this.name(node, node.Alias);
      for (const child of node.Plans ?? []) add(child, node);
    };
    for (const { Plan } of JSON.parse(explained) as { Plan?: PlanNode }[]) if (Plan) add(Plan);
    const nodes = [...this.parents.keys()];
    for (const node of nodes) if (node['Node Type'] === 'Append') this.nameFamily(node);
    this.scans = nodes.flatMap((node) => (node['Relation Name'] === undefined ? [] : this.scanOf(node)));
  }

  get hasJoin(): boolean {
    return [...this.parents.keys()].some((node) => node['Join Type'] !== undefined);
  }

  /** Whether a nested loop goes through all of its inner side for each outer row. */
  get rescansWhole(): boolean {
    const isInLoop = (node: PlanNode): boolean =>
      node['Parent Relationship'] === 'Inner' && this.parents.get(node)?.['Node Type'] === 'Nested Loop';
    const isWhole = (node: PlanNode): boolean =>
      node['Node Type'] === 'CTE Scan' ||
      (node['Relation Name'] !== undefined && !node['Index Cond'] && !node['Recheck Cond']);
    return [...this.parents.keys()].some((node) => isWhole(node) && [node, ...this.ancestors(node)].some(isInLoop));
  }

  /** The nodes from which all values of `alias`'s columns come, as `user` sees them. Undefined if that is not known. */
  sourcesOf(alias: string, user: PlanNode): PlanNode[] | undefined {
    const source = this.named.get(alias);
    if (!source) return undefined;
    const aboveUser = new Set([user, ...this.ancestors(user)]);
    if (!aboveUser.has(source)) {
      for (const node of this.ancestors(source)) {
        if (COMBINES_BRANCHES.test(node['Node Type'])) return undefined;
        if (aboveUser.has(node)) break;
      }
    }
    return source['Node Type'] === 'Append' ? source.Plans : [source];
  }

  /** The words in what a scan gives and tests. */
  textOf({ node }: Scan): string {
    return [...(node.Output ?? []), ...SCAN_CONDITIONS.flatMap((field) => node[field] ?? [])].join(', ');
  }

  private name(node: PlanNode, alias: string): void {
    this.named.set(alias, node);
    this.aliases.set(node, alias);
  }

  /** EXPLAIN calls the members of `t`'s family `t_1`, `t_2` and so on, and gives `t` to no node. */
  private nameFamily(append: PlanNode): void {
    const stems = (append.Plans ?? []).map((member) =>
      member['Relation Name'] === undefined ? undefined : /^(.*)_\d+$/s.exec(member.Alias ?? '')?.[1],
    );
    const [stem] = stems;
    const isFree = stem !== undefined && !this.named.has(stem);
    // With two families of one stem, it is unknown which is `t`.
    const others = [...this.named].filter(([alias]) => alias.startsWith(`${stem ?? ''}_`)).length - stems.length;
    if (isFree && others === 0 && stems.every((other) => other === stem)) this.name(append, stem);
  }

  private *ancestors(node: PlanNode): Generator<PlanNode> {
    for (let above = this.parents.get(node); above; above = this.parents.get(above)) yield above;
  }

  private scanOf(node: PlanNode): Scan {
    const requirements: Requirement[] = [];
    const add = (at: PlanNode, alias: string, texts: (string | undefined)[]): void => {
      for (const text of texts)
        for (const condition of text === undefined ? [] : conjunctsOf(parseCondition(this.parser, text)))
          requirements.push({ condition, node: at, alias });
    };
    const parent = this.parents.get(node);
    // Which rows a sample takes depends on all the others.
    if (node['Node Type'] !== 'Sample Scan') {
      add(
        node,
        node.Alias!,
        SCAN_CONDITIONS.map((field) => node[field]),
      );
      let below = parent?.['Node Type'] === 'Append' && this.aliases.has(parent) ? parent : node;
      const alias = this.aliases.get(below)!;
      for (const above of this.ancestors(below)) {
        const side = below['Parent Relationship'] ?? '';
        if (!/^(Outer|Inner)$/.test(side) || !ROW_BY_ROW.test(above['Node Type']) || above['Grouping Sets']) break;
        if (NEEDS_PARTNER[above['Join Type'] ?? '']?.includes(side))
          add(
            above,
            alias,
            JOIN_CONDITIONS.map((field) => above[field]),
          );
        below = above;
      }
    }
    return {
      node,
      relation: { schema: node.Schema!, name: node['Relation Name']! },
      alias: node.Alias!,
      requirements,
      isLimited:
        node['Node Type'] === 'Seq Scan' &&
        node.Filter === undefined &&
        node['Parent Relationship'] === 'Outer' &&
        parent?.['Node Type'] === 'Limit',
    };
  }
}
