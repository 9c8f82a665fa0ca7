import type { SchemaDefinition, SchemaObject } from '../../../core/format/manifest/schema-definition.js';
import type { Member } from '../family.js';
import { isIn, type Key, keyOf, oidOf } from '../graph.js';
import type { CatalogRows } from '../kinds/kind.js';
import type { Node, Nodes, Wanted } from './describe-nodes.js';
import type { Inventory } from './inventory.js';
import { objectOf } from './table-steps.js';

// Puts a selection's objects in the order of their making.

export type Assembled = Pick<SchemaDefinition, 'beforeRows' | 'afterRows'>;

/** What a restore of another schema may take along. */
const isPortable = (key: Key): boolean =>
  !isIn(key, 'pg_constraint', 'pg_attrdef', 'pg_trigger', 'pg_rewrite', 'pg_policy', 'pg_default_acl');

export class Assembly {
  private readonly lists = { beforeRows: [] as SchemaObject[], afterRows: [] as SchemaObject[] };
  private readonly placed = new Set<Node>();
  /** Views that were made as an outline, to break a circle. */
  private readonly unfinished: Node[] = [];
  private readonly makers = new Map<Key, SchemaObject>();
  private readonly needs = new Map<SchemaObject, Key[]>();

  constructor(
    private readonly nodes: Nodes,
    private readonly inventory: Inventory,
    private readonly selection: Wanted,
  ) {}

  /** `rows` are those of the tables with no column, by table. */
  assemble(rows: Map<number, SchemaObject[]>, comparable: CatalogRows): Assembled {
    const { nodes, lists } = this;
    const { family, tables, facts } = nodes;
    // OIDs differ from one restore to the next, and so must not decide the order.
    const described = sortedBy([...nodes.described.values()], ({ key }) => facts.get(key!)!.identity);
    const each = (list: SchemaObject[], members: Member[], stepsOf: (oid: number) => SchemaObject[]): void => {
      for (const { oid } of members)
        list.push(...stepsOf(oid).map((step) => this.locate(step, keyOf('pg_class', oid))));
    };
    for (const node of described) if (isIn(node.key!, 'pg_namespace', 'pg_extension')) this.place(node);
    for (const node of [...nodes.dumped, ...described]) if (!node.isAfterRows) this.place(node);
    for (const node of this.unfinished) this.finishView(node);
    each(lists.beforeRows, family, (oid) => [...tables.get(oid)!.identities, ...(rows.get(oid) ?? [])]);
    each(lists.afterRows, family.toReversed(), (oid) => tables.get(oid)!.unproved);
    each(lists.afterRows, family, (oid) => tables.get(oid)!.links);
    const parts = this.inventory.graph.inOrder(
      [...nodes.described].flatMap(([key, { isAfterRows }]) => (isAfterRows ? key : [])),
    );
    for (const node of [...nodes.dumped, ...parts.map((key) => nodes.described.get(key)!)]) this.place(node);
    for (const { key, row, steps, isTakenAlong } of described)
      if (row?.detail.bind && !isTakenAlong)
        lists.afterRows.push(this.locate(objectOf('SEQUENCE OWNED BY', steps[0]!.name, [row.detail.bind]), key));
    each(lists.afterRows, family, (oid) => tables.get(oid)!.late);
    this.link(comparable);
    return lists;
  }

  /** Whether an object that is not selected needs it, so that another record may hold it too. */
  isUsedElsewhere(key: Key): boolean {
    const { graph, relations } = this.inventory;
    const isOwn = (user: Key): boolean =>
      this.nodes.described.get(user)?.isTakenAlong === false ||
      this.selection.schemas.includes(this.nodes.homeOf(user) ?? '');
    const users = graph.below([key], (node) => node === key || (isPortable(node) && !relations.has(node)));
    return !this.selection.isWholeDatabase && [...users].some((user) => user !== key && !isOwn(user));
  }

  private locate(object: SchemaObject, key: Key | undefined): SchemaObject {
    const of = key === undefined ? undefined : this.nodes.tableOf(key);
    return Object.assign(object, { schema: object.schema ?? (key && this.nodes.homeOf(key)), of });
  }

  /** pg_dump's entries keep their order, in which it has broken their circles. The others come as they are needed. */
  private place(node: Node): void {
    if (this.placed.has(node)) return;
    this.placed.add(node);
    const { key, row } = node;
    const { graph } = this.inventory;
    // A view that groups by a key can be finished only after the rows, and a table may need its row type before them.
    const holdsUpTable = (): boolean =>
      node.needs.some((need) => isIn(need, 'pg_constraint')) &&
      [...graph.below([key!])].some((user) => this.nodes.tables.has(oidOf(user)) && isIn(user, 'pg_class'));
    const isInCircle = row?.detail.kind === 'VIEW' && (graph.above(graph.uses(key!)).has(key!) || holdsUpTable());
    if (isInCircle) {
      this.unfinished.push(node);
      node.steps[0]!.sql = row.detail.outline!;
    }
    const ofColumns = (): Key[] =>
      graph.edgesFrom(key!).flatMap(({ from, to }) => (from === key ? graph.nodeOf(to) : []));
    this.placeAll(isInCircle ? ofColumns() : node.needs);
    this.lists[node.isAfterRows ? 'afterRows' : 'beforeRows'].push(...node.steps.map((step) => this.locate(step, key)));
    for (const step of node.steps) this.needs.set(step, node.needs);
    if (key && !node.steps[0]!.kind.startsWith('SHELL')) this.makers.set(key, node.steps[0]!);
  }

  private placeAll(keys: Key[]): void {
    const needed = keys.flatMap((key) => this.nodes.described.get(key) ?? []).filter(({ isAfterRows }) => !isAfterRows);
    for (const node of sortedBy(needed, ({ steps }) => steps[0]!.name)) this.place(node);
  }

  private finishView({ key, row, steps, needs }: Node): void {
    this.placeAll(needs);
    this.lists.beforeRows.push(this.locate(objectOf('VIEW', steps[0]!.name, [row!.detail.replace!]), key));
  }

  private link(comparable: CatalogRows): void {
    const { nodes, makers, selection } = this;
    const places = new Map([...this.lists.beforeRows, ...this.lists.afterRows].map((object, place) => [object, place]));
    for (const [object, keys] of this.needs) {
      const needs = keys.flatMap((key) => (makers.has(key) ? places.get(makers.get(key)!)! : []));
      if (needs.length > 0) object.needs = needs.sort((a, b) => a - b);
    }
    for (const [key, object] of makers) {
      if (!isPortable(key) || (object.of && object.kind !== 'SEQUENCE')) continue;
      const { address } = nodes.facts.get(key)!;
      const isOwn = selection.schemas.includes(object.schema ?? '') && !isIn(key, 'pg_extension', 'pg_namespace');
      const row = nodes.described.get(key)?.row ?? comparable.get(key)?.row;
      if (!isOwn || this.isUsedElsewhere(key)) object.shared = { address, sql: row?.statements[0], isOwn };
      else object.address = address;
    }
  }
}

function sortedBy<Item>(items: Item[], textOf: (item: Item) => string): Item[] {
  return items
    .map((item) => ({ item, text: textOf(item) }))
    .sort((a, b) => (a.text < b.text ? -1 : +(a.text > b.text)))
    .map(({ item }) => item);
}
