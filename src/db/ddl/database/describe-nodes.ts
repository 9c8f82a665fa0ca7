import type { SchemaDefinition, SchemaObject } from '../../../core/format/manifest/schema-definition.js';
import type { Relation } from '../../postgres/catalog.js';
import { RESERVED_PREFIX } from '../../postgres/names.js';
import type { Session } from '../../postgres/session.js';
import type { TableName } from '../../postgres/sql.js';
import { describeGrants } from '../access.js';
import type { Member } from '../family.js';
import { isIn, type Key, keyOf, oidOf } from '../graph.js';
import { describeObjects, type ObjectFacts } from '../objects.js';
import { casts, views } from '../kinds/free-standing.js';
import { listRows, type CatalogRow, type CatalogRows } from '../kinds/kind.js';
import { FREE_KINDS, KINDS_ON_RELATIONS } from '../kinds/all-kinds.js';
import { memberships } from '../kinds/on-tables.js';
import { addressOf, textOfAddress } from './compare.js';
import type { DumpEntry } from './dump-entries.js';
import type { Inventory } from './inventory.js';
import { describeTableSteps, objectOfRow, type TableSteps } from './table-steps.js';

// The objects that a selection takes in, and those that they need, each described by the catalog or by pg_dump.

/** What is to be stored. */
export interface Wanted {
  schemas: string[];
  /** Whether the objects that are in no schema are wanted, even if nothing needs them. */
  isWholeDatabase: boolean;
  /** Whether a schema was left out on purpose, so that nothing is taken from it. */
  isExcluded(schema: string): boolean;
  /** The tables that the extensions do not make. */
  tables: Relation[];
  /** Those of them that have no column. */
  bare: Relation[];
  /** The partitions that are left out, at every depth. */
  excludedPartitions: number[];
  /** For a view, a sequence or a foreign table, which the patterns for tables match too. */
  isExcludedRelation(relation: TableName): boolean;
  /** A materialized view is then restored unfilled, and a sequence at its start. */
  isDataExcluded(table: TableName): boolean;
  /** The sequences whose positions an extension counts as the user's. */
  extensionSequences: number[];
  /** The foreign servers of `f2-pg link`. */
  ownServers: string[];
}

/** One object of the graph, as steps of a restore. The first is the one that others need. */
export interface Node {
  key?: Key;
  steps: SchemaObject[];
  needs: Key[];
  isAfterRows: boolean;
  /** It is not in the selection, but something there needs it. */
  isTakenAlong?: boolean;
  /** From the catalog, for a kind that it can describe. */
  row?: CatalogRow;
}

/** pg_dump puts these after the rows. */
const AFTER_ROWS =
  /^((CHECK |FK )?CONSTRAINT|(EVENT )?TRIGGER|RULE|POLICY|ROW SECURITY|STATISTICS|PUBLICATION.*|DEFAULT ACL)$/;
/** The catalog describes these, since they may be there already. */
const NOT_FROM_DUMP = /^(SCHEMA|EXTENSION)$/;

/** What is in no schema, and goes with the objects that it is made from. */
const followsItsNeeds = (key: Key): boolean => isIn(key, 'pg_cast', 'pg_transform', 'pg_event_trigger');

export class Nodes {
  /** In the order in which pg_dump gave them. */
  readonly dumped: Node[] = [];
  readonly described = new Map<Key, Node>();
  /** What is needed and not stored. */
  readonly missing = new Set<Key>();
  /** What is selected, but only pg_dump could have described. */
  readonly undescribed = new Set<Key>();
  facts = new Map<Key, ObjectFacts>();
  tables = new Map<number, TableSteps>();
  private readonly inDump = new Map<Key, Node>();
  private readonly members: Map<Key, Member>;
  private readonly schemas: Set<string>;
  /** The excluded partitions, with their indexes and constraints. */
  private readonly excluded: Set<Key>;

  constructor(
    private readonly session: Session,
    private readonly inventory: Inventory,
    private readonly selection: Wanted,
    readonly family: Member[],
  ) {
    this.members = new Map(family.map((member) => [keyOf('pg_class', member.oid), member]));
    this.schemas = new Set(selection.schemas);
    const partitions = selection.excludedPartitions.map((oid) => keyOf('pg_class', oid));
    const { graph } = inventory;
    const onThem = partitions.flatMap((key) => graph.edgesTo(key).filter(({ type }) => type === 'a'));
    this.excluded = new Set([...partitions, ...onThem.map(({ from }) => graph.nodeOf(from))]);
  }

  async describe(dump: DumpEntry[] | undefined, earlier?: SchemaDefinition): Promise<void> {
    const { session, inventory, selection } = this;
    const { graph } = inventory;
    this.tables = await describeTableSteps(session, this.family);
    for (const [key, { oid }] of this.members)
      this.described.set(key, {
        key,
        steps: this.tables.get(oid)!.create,
        needs: this.needsOf(key),
        isAfterRows: false,
      });
    const offered = (dump ?? []).flatMap((entry) => this.nodeOfEntry(entry));
    const isFromCatalog = (key: Key): boolean =>
      !dump || isIn(key, 'pg_namespace', 'pg_extension') || 'vmS'.includes(inventory.relations.get(key)?.kind ?? '-');
    const selected = [...inventory.homes.keys(), ...(selection.isWholeDatabase ? inventory.globals : [])].filter(
      (key) => this.isSelected(key),
    );
    const free = await listRows(session, FREE_KINDS, selected.filter(isFromCatalog));
    // A serial column's sequence goes with its table, even into another schema.
    for (const [key, { row }] of free)
      if (!this.isStored(row.host === null ? key : keyOf('pg_class', row.host))) free.delete(key);
    this.add(free, false);
    const users = (keys: Iterable<Key>): Key[] => [
      ...new Set([...keys].flatMap((key) => graph.edgesTo(key).map(({ from }) => graph.nodeOf(from)))),
    ];
    const hosts = new Set([...this.described.keys()].filter((key) => inventory.relations.has(key)));
    const dumpedEarlier = dump || !earlier?.origin ? [] : [...earlier.beforeRows, ...earlier.afterRows];
    const hasPublications = dump !== undefined || dumpedEarlier.some(({ kind }) => kind === 'PUBLICATION');
    const kinds = KINDS_ON_RELATIONS.filter((kind) => hasPublications || kind !== memberships);
    const parts = await listRows(session, kinds, users(hosts), selection.excludedPartitions);
    for (const [key, { row }] of parts) if (!hosts.has(keyOf('pg_class', row.host!))) parts.delete(key);
    this.add(parts, true);
    const followers = users(this.described.keys()).filter(
      (key) => followsItsNeeds(key) || isIn(key, 'pg_publication_rel'),
    );
    if (dump) this.takeFromDump(offered);
    else this.add(await listRows(session, [casts], followers), false);
    for (const key of dump ? [] : [...selected, ...followers])
      if (!this.described.has(key) && !this.isOfOtherTable(key)) this.undescribed.add(key);
    if (dumpedEarlier.length > 0) await this.carryOver(dumpedEarlier);
    await this.takeAlong();
    const keys = [...this.described.keys()].flatMap((key) => (isIn(key, 'pg_extension') ? key : graph.objectsOf(key)));
    this.facts = await describeObjects(
      session,
      new Set([...keys, ...this.inDump.keys(), ...this.missing, ...this.undescribed]),
    );
    this.annotate(await describeGrants(session, keys));
  }

  /** The schema that an object goes with. */
  homeOf(key: Key): string | undefined {
    return this.tableOf(key)?.schema ?? this.inventory.homes.get(key);
  }

  /** The table or view that an object is, or is on. */
  tableOf(key: Key): TableName | undefined {
    const host = this.described.get(key)?.row?.host;
    const own = host ? keyOf('pg_class', host) : key;
    const relation = this.inventory.relations.get(keyOf('pg_class', this.members.get(own)?.root ?? oidOf(own)));
    return relation && isIn(own, 'pg_class') && relation.kind !== 'S'
      ? { schema: relation.schema, name: relation.name }
      : undefined;
  }

  private needsOf(key: Key): Key[] {
    const { graph, homes, schemas } = this.inventory;
    const home = schemas.get(homes.get(key) ?? '');
    // An extension makes the keys of its tables, though they are not its members.
    const makerOf = (need: Key): Key =>
      (isIn(need, 'pg_constraint') &&
        graph
          .edgesFrom(need)
          .flatMap(({ to, type }) => (type === 'a' ? graph.nodeOf(to) : []))
          .find((host) => isIn(host, 'pg_extension'))) ||
      need;
    return [
      ...new Set([
        ...(home && home !== key ? [graph.nodeOf(home)] : []),
        ...graph.uses(graph.nodeOf(key)).map(makerOf),
      ]),
      // A partitioned table's index or constraint does without its share on an excluded partition.
    ].filter(
      (need) =>
        need !== key &&
        !(this.excluded.has(need) && isIn(key, 'pg_class', 'pg_constraint') && !this.inventory.relations.has(key)),
    );
  }

  private isSelected(key: Key): boolean {
    const { graph, homes, relations } = this.inventory;
    const home = homes.get(key);
    if (graph.nodeOf(key) !== key || relations.get(key)?.name.startsWith(RESERVED_PREFIX)) return false;
    return home === undefined || (home === 'pg_catalog' && this.selection.isWholeDatabase) || this.schemas.has(home);
  }

  /** False for a relation that is left out. */
  private isStored(key: Key): boolean {
    const relation = this.inventory.relations.get(key);
    if (!relation || this.members.has(key)) return true;
    return !'rp'.includes(relation.kind) && !this.selection.isExcludedRelation(relation);
  }

  private isOfOtherTable(key: Key): boolean {
    const { graph, relations } = this.inventory;
    return (
      relations.get(key)?.kind === 'S' ||
      [key, ...(isIn(key, 'pg_statistic_ext') ? graph.uses(key) : [])].some((own) => !this.isStored(own))
    );
  }

  private add(rows: CatalogRows, isAfterRows: boolean, isTakenAlong = false): void {
    for (const [key, { kind, row }] of rows) {
      if (this.described.has(key)) continue;
      this.described.set(key, {
        key,
        row,
        steps: [objectOfRow(kind, row, '')],
        needs: this.needsOf(key),
        isAfterRows,
        isTakenAlong,
      });
    }
  }

  private nodeOfEntry({ id, schema, object }: DumpEntry): Node[] {
    const { catalogs, homes, graph } = this.inventory;
    const key = id && keyOf(catalogs.get(id.catalog)!, id.oid);
    const isOwnLink =
      /^(SERVER|USER MAPPING)$/.test(object.kind) &&
      this.selection.ownServers.some((name) => ` ${object.name}`.endsWith(` ${name}`));
    const isOfSchema = object.kind === 'ACL' && object.name.startsWith('SCHEMA ');
    const isOfMember =
      key !== undefined &&
      [graph.nodeOf(key), ...(AFTER_ROWS.test(object.kind) ? graph.uses(key) : [])].some((own) =>
        this.members.has(own),
      );
    if (
      NOT_FROM_DUMP.test(object.kind) ||
      object.name.startsWith(RESERVED_PREFIX) ||
      isOwnLink ||
      isOfSchema ||
      isOfMember ||
      object.kind === 'TABLE ATTACH'
    )
      return [];
    const home =
      (key && homes.get(key)) ?? this.selection.schemas.find((name) => name.replaceAll(/[\n\r]/g, ' ') === schema);
    return [
      {
        key,
        steps: [{ ...object, schema: home }],
        needs: key ? this.needsOf(key) : [],
        isAfterRows: AFTER_ROWS.test(object.kind),
      },
    ];
  }

  /** Of what is in no schema, part of a database takes only what it needs, and the casts and triggers made from it. */
  private takeFromDump(offered: Node[]): void {
    const isOwn = ({ steps: [object] }: Node): boolean =>
      this.selection.isWholeDatabase || this.schemas.has(object!.schema ?? '');
    const chosen = new Set(offered.filter(isOwn));
    const globals = new Map(offered.flatMap((node) => (node.key && !isOwn(node) ? [[node.key, node] as const] : [])));
    const keys = new Set([...this.described.keys(), ...[...chosen].map(({ key }) => key)]);
    for (const [key, node] of globals)
      if (followsItsNeeds(key) && node.needs.some((need) => keys.has(need))) chosen.add(node);
    const take = ({ needs }: Node): void => needs.forEach((key) => globals.has(key) && chosen.add(globals.get(key)!));
    this.described.forEach(take);
    chosen.forEach(take);
    for (const node of offered.filter((each) => chosen.has(each))) {
      this.dumped.push(node);
      if (node.key && !node.steps[0]!.kind.startsWith('SHELL')) this.inDump.set(node.key, node);
    }
  }

  /** Without pg_dump, what only it can describe keeps its earlier definition for as long as the database has it. */
  private async carryOver(objects: SchemaObject[]): Promise<void> {
    const globals = this.inventory.globals.filter((key) => !this.described.has(key));
    const facts = await describeObjects(this.session, new Set([...this.undescribed, ...globals]));
    const keys = new Map([...facts.values()].map(({ key, address }) => [textOfAddress(address), key]));
    const defaultAcls = [...this.undescribed].filter((key) => isIn(key, 'pg_default_acl'));
    for (const object of objects) {
      const address = addressOf(object);
      const key = address === undefined ? undefined : keys.get(address);
      // What has neither an address nor a table, such as a grant on an extension's function, cannot be looked for.
      const isKept = address === undefined ? !object.of && object.kind !== 'DATABASE' : key !== undefined;
      if (!isKept || (key === undefined && object.schema !== undefined && !this.schemas.has(object.schema))) continue;
      const step = { ...object, needs: undefined, address: undefined, shared: undefined };
      const node = { key, steps: [step], needs: key ? this.needsOf(key) : [], isAfterRows: AFTER_ROWS.test(step.kind) };
      this.dumped.push(node);
      if (key) this.inDump.set(key, node);
      this.undescribed.delete(key ?? (step.kind === 'DEFAULT ACL' ? (defaultAcls.pop() ?? '') : ''));
    }
  }

  /** A table can do without a view of another schema, but not without its types and functions. */
  private async takeAlong(): Promise<void> {
    const kinds = FREE_KINDS.filter((kind) => kind !== views);
    const isOpen = (key: Key): boolean =>
      !this.described.has(key) && !this.inDump.has(key) && !this.missing.has(key) && !this.undescribed.has(key);
    const homesOfTables = new Set(this.family.map(({ schema }) => this.inventory.schemas.get(schema)));
    const isAllowed = (key: Key): boolean =>
      homesOfTables.has(key) || !this.selection.isExcluded(this.inventory.homes.get(key) ?? '');
    for (
      let open;
      (open = [...new Set([...this.described.values(), ...this.dumped].flatMap(({ needs }) => needs))].filter(isOpen))
        .length > 0;
    ) {
      this.add(await listRows(this.session, kinds, open.filter(isAllowed)), false, true);
      for (const key of open.filter(isOpen)) this.missing.add(key);
    }
  }

  private annotate(grants: Map<Key, string[]>): void {
    for (const [key, { steps }] of this.described) {
      const pieces = isIn(key, 'pg_extension') ? [key] : this.inventory.graph.objectsOf(key);
      const main = steps[0]!;
      main.name ||= this.facts.get(key)!.identity;
      main.comments = pieces.flatMap((piece) => this.facts.get(piece)!.comments).sort();
      main.access.push(
        ...(grants.get(key) ?? []),
        ...pieces
          .slice(1)
          .flatMap((piece) => grants.get(piece) ?? [])
          .sort(),
      );
    }
  }
}
