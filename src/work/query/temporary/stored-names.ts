import { refused } from '../../../core/errors.js';
import type { Part } from '../../../core/format/manifest/definition-schema.js';
import type { SchemaDefinition } from '../../../core/format/manifest/schema-definition.js';
import { type SchemaRecord, sourceOf } from '../../../core/format/manifest/schema-record.js';
import type { Parser } from '../../../db/postgres/parser.js';
import { compile, displayName, quoteName, tableId, type TableName } from '../../../db/postgres/sql.js';
import type { OpenStored } from '../../read/open-stored.js';
import type { StoreView } from '../../read/store-view.js';
import { definitionsOf, placesBySource, type StoredTable } from '../copy/stored-contents.js';
import { hiddenFamily, unsupported } from '../sql/sql-text.js';
import { inheritanceIn, makesPartitionedTable, type ViewDefinition, viewsIn } from '../sql/stored-definitions.js';

// What is stored under a source's name. The provider's names are listed and matched here, so that it learns none from a query.

/** A view, or what stands for a partition or for a parent with its heirs. */
export interface FoundView {
  /** Undefined for a hash partition, whose rows only its own table can tell. */
  select?: string;
  isMaterialized?: boolean;
  /** Whether the source had a table, whose keys and row type the view lacks. */
  standsForTable?: boolean;
}

const VIEW_KINDS = ['VIEW', 'MATERIALIZED VIEW', 'RULE'];

const isSame = (a: TableName, b: TableName): boolean => a.schema === b.schema && a.name === b.name;
const inSql = (table: TableName): string => compile(tableId(table)).sql;
const listOf = ({ manifest }: StoredTable): string => manifest.columns.map(({ name }) => quoteName(name)).join(', ');

export class StoredNames {
  private readonly places: Map<string, TableName[]>;
  private readonly opened = new Map<string, OpenStored>();
  private openedRecords?: SchemaRecord[];
  private views?: ViewDefinition[];

  constructor(
    readonly store: StoreView,
    private readonly parser: Parser,
  ) {
    this.places = placesBySource(store);
  }

  async open(place: TableName): Promise<OpenStored> {
    const stored = this.opened.get(displayName(place)) ?? (await this.store.open(place));
    this.opened.set(displayName(place), stored);
    return stored;
  }

  /** The newest first. */
  async definitions(): Promise<SchemaDefinition[]> {
    return definitionsOf(await this.records());
  }

  async table(source: TableName): Promise<StoredTable | undefined> {
    // Opening a table whose source is unknown says what is wrong with it, where the live one would otherwise answer.
    const unknown = this.store.tables.filter(
      (table) => !table.source && [source.name, `${source.schema}.${source.name}`].includes(table.name),
    );
    const [place, ...others] = this.places.get(displayName(source)) ?? unknown.slice(0, 1);
    if (!place) return undefined;
    if (others.length > 0)
      throw refused(
        'AMBIGUOUS_TABLE',
        `${displayName(source)} is stored more than once: as ${[place, ...others].map(displayName).join(', ')}.`,
        'Store all but one in another --target-schema.',
      );
    const { manifest } = await this.open(place);
    return isSame(manifest.source, source) ? { place, manifest } : undefined;
  }

  /** The schemas in which a table of this name is stored. */
  schemasWith(name: string): string[] {
    return [...new Set(this.store.tables.flatMap(({ source }) => (source?.name === name ? source.schema : [])))];
  }

  /** A view or a partition. */
  async otherRelation(source: TableName): Promise<FoundView | undefined> {
    const definitions = await this.definitions();
    const stored = definitions.toReversed().flatMap(({ beforeRows, afterRows }) => [...beforeRows, ...afterRows]);
    this.views ??= viewsIn(this.parser, [
      ...stored.flatMap(({ kind, sql: text }) => (VIEW_KINDS.includes(kind) ? text : [])),
      ...(await this.partsInPlace()).flatMap(({ access, statements }) => (access ? statements[0]! : [])),
    ]);
    const view = this.views.findLast((candidate) => isSame(source, candidate.view));
    if (view) return view;
    const found = definitions
      .flatMap(({ partitions = [] }) => partitions)
      .find(({ partition }) => isSame(source, partition));
    if (!found) return undefined;
    const { columns, root, condition } = found;
    const list = columns?.map(quoteName).join(', ') ?? '*';
    return {
      select: condition === null ? undefined : `SELECT ${list} FROM ${inSql(root)} WHERE ${condition}`,
      standsForTable: true,
    };
  }

  /** What a table that was stored without the rows of its heirs stands for. */
  async withHeirs(table: StoredTable): Promise<FoundView | undefined> {
    const { source, settings, definition } = table.manifest;
    if (!settings.only) return undefined;
    const links = definition
      ? definition.parts &&
        inheritanceIn(
          this.parser,
          definition.parts.flatMap(({ statements }) => statements),
        )
      : (await this.definitionOf(source))?.inheritance;
    if (!links)
      throw unsupported(
        `${displayName(source)} has heirs, which an earlier release did not record.`,
        'Run sync, or write ONLY before its name.',
      );
    const heirs = new Map<string, TableName>([[displayName(source), source]]);
    for (const [, parent] of heirs)
      for (const { heir, parents } of links)
        if (parents.some((other) => isSame(parent, other))) heirs.set(displayName(heir), heir);
    // The manifest of a table in place knows only the heirs that are its own.
    const arms = [...heirs.values()].map(
      (member) => `SELECT ${listOf(table)} FROM ${definition && member !== source ? '' : 'ONLY'} ${inSql(member)}`,
    );
    return { select: arms.join(' UNION ALL '), standsForTable: true };
  }

  /** What ONLY makes of a table, unless it is all of its stored rows. `isLiveLeaf` says that the owner has it, with no heirs. */
  async withoutHeirs(table: StoredTable, isLiveLeaf: boolean): Promise<FoundView | undefined> {
    const { source, settings, definition, hasFamily } = table.manifest;
    if (settings.only) return undefined;
    const recorded = await this.definitionOf(source);
    if (!definition && !recorded && (hasFamily ?? !isLiveLeaf)) throw hiddenFamily(source);
    const isPartitioned = definition
      ? makesPartitionedTable(this.parser, definition.beforeRows)
      : recorded?.partitions?.some(({ root }) => isSame(source, root));
    return isPartitioned ? { select: `SELECT * FROM ${inSql(source)} WHERE false` } : undefined;
  }

  private async records(): Promise<SchemaRecord[]> {
    return (this.openedRecords ??= await this.store.records());
  }

  private async definitionOf(source: TableName): Promise<SchemaDefinition | undefined> {
    const records = await this.records();
    return records.find((record) => record.tables.some((table) => isSame(source, sourceOf(record, table))))?.definition;
  }

  private async partsInPlace(): Promise<Part[]> {
    const parts: Part[] = [];
    for (const table of this.store.tables)
      if (table.inPlaceRunId !== undefined) parts.push(...((await this.open(table)).manifest.definition?.parts ?? []));
    return parts;
  }
}
