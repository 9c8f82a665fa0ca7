import { QUALIFIED_NAME } from '../../db/ddl/for-version.js';
import { type F2Error, hasCode, refused, tampered } from '../../core/errors.js';
import type { Part } from '../../core/format/manifest/definition-schema.js';
import type { Manifest } from '../../core/format/manifest/manifest-schema.js';
import type { MasterKey } from '../../core/format/manifest/master-key.js';
import { type SchemaRecord, schemasNamedBy, sourceOf } from '../../core/format/manifest/schema-record.js';
import { parseTableName, RESERVED_PREFIX, type SpelledName } from '../../db/postgres/names.js';
import type { Session } from '../../db/postgres/session.js';
import { compile, displayName, quoteName, tableId, type TableName } from '../../db/postgres/sql.js';
import { listEntries } from '../../db/provider/manifest-store.js';
import { findShape, listSealedTables } from '../../db/provider/stored-table.js';
import { findQualified, type Naming } from '../../db/provider/target-name.js';
import { findRecord, listInPlace, peek } from '../read/locate.js';
import { findManifest } from '../read/open-stored.js';

// What is stored under a source's name. The provider's names are listed and matched here, so that it learns none from a query.

export interface FoundStored {
  place: TableName;
  manifest: Manifest;
}

/** A view, or what stands for a partition or for a parent with its heirs. */
export interface FoundView {
  /** Other statements of its definition may follow. */
  select: string;
  isMaterialized?: boolean;
}

const VIEW = new RegExp(
  String.raw`^(?:SET LOCAL .*?; )?(?:CREATE VIEW .*?; (?=CREATE OR))?CREATE (?:OR REPLACE )?(MATERIALIZED )?VIEW (${QUALIFIED_NAME})\s(?:.*?\s)??AS\s(.*)$`,
  's',
);

const isSame = (a: TableName, b: SpelledName): boolean => a.schema === b.schema && a.name === b.name;
const inSql = (table: TableName): string => compile(tableId(table)).sql;

export class StoredNames {
  private readonly manifests = new Map<string, Manifest | undefined>();
  private openedRecords?: SchemaRecord[];

  private constructor(
    private readonly session: Session,
    private readonly naming: Naming,
    private readonly key: MasterKey,
    private readonly entries: Set<string>,
    private readonly inPlace: TableName[],
  ) {}

  /** `session` is in a transaction at the provider. */
  static async list(session: Session, naming: Naming, key: MasterKey): Promise<StoredNames> {
    const entries = new Set([
      ...(await listEntries(session, naming.schema)),
      ...(await listSealedTables(session, naming.schema)),
    ]);
    return new StoredNames(
      session,
      naming,
      key,
      entries,
      naming.isDefault ? await listInPlace(session, { schemas: 'all' }, naming) : [],
    );
  }

  /** Those that were needed. */
  get knownRecords(): SchemaRecord[] {
    return this.openedRecords ?? [];
  }

  /** The latest first. */
  async records(): Promise<SchemaRecord[]> {
    if (this.openedRecords) return this.openedRecords;
    const records: SchemaRecord[] = [];
    for (const schemas of [...this.entries].flatMap((name) =>
      [schemasNamedBy(name)].filter((named) => named !== undefined),
    )) {
      // Another key's record is another owner's.
      const record = await findRecord(this.session, this.naming.schema, schemas, this.key).catch((error: unknown) => {
        if (!hasCode(error, 'KEY_WRONG')) throw error;
      });
      if (record) records.push(record);
    }
    return (this.openedRecords = records.sort((a, b) => (b.createdAt ?? '').localeCompare(a.createdAt ?? '')));
  }

  /** Whether some stored table may have this name, in any schema. */
  mayHave(name: string): boolean {
    return (
      this.inPlace.some((table) => table.name === name) ||
      [...this.entries].some((entry) => entry === name || entry.endsWith(`.${name}`))
    );
  }

  /** A table that is where its name says. */
  async usualTable(source: TableName): Promise<FoundStored | undefined> {
    const usual = this.entries.has(source.name) ? { schema: this.naming.schema, name: source.name } : undefined;
    for (const place of [
      this.inPlace.find((table) => isSame(table, source)),
      findQualified(this.naming, source, this.entries),
      usual,
    ]) {
      if (!place) continue;
      const manifest =
        this.manifests.get(displayName(place)) ??
        (await findManifest(this.session, place, await findShape(this.session, place), this.key))?.manifest;
      if (!manifest) throw tampered(`${displayName(place)} has no manifest.`);
      this.manifests.set(displayName(place), manifest);
      if (isSame(source, manifest.source)) return { place, manifest };
    }
    return undefined;
  }

  /** The schemas in which a table of this name is stored. */
  async schemasWith(name: string): Promise<string[]> {
    const sources = [...this.inPlace, ...(await this.others()).map(({ manifest }) => manifest.source)];
    for (const record of await this.records()) sources.push(...record.tables.map((table) => sourceOf(record, table)));
    return [...new Set(sources.flatMap((source) => (source.name === name ? source.schema : [])))];
  }

  /** A table that is stored under another name, a view or a partition. */
  async otherRelation(source: TableName): Promise<FoundStored | FoundView | undefined> {
    const renamed = (await this.others()).filter(({ manifest }) => isSame(source, manifest.source));
    if (renamed.length > 1)
      throw refused(
        'AMBIGUOUS_TABLE',
        `${displayName(source)} is stored more than once: as ${renamed.map(({ place }) => displayName(place)).join(', ')}.`,
        'Store all but one in another --target-schema.',
      );
    if (renamed[0]) return renamed[0];
    const definitions = (await this.records()).flatMap(({ definition }) => definition ?? []);
    const setAside = (await this.partsInPlace()).flatMap(({ access, statements }) => (access ? statements[0]! : []));
    // A view that is made in two steps is finished by the second.
    const stored = definitions.flatMap(({ beforeRows, afterRows }) =>
      [...beforeRows, ...afterRows].toReversed().flatMap(({ kind, sql: text }) => (/VIEW|RULE/.test(kind) ? text : [])),
    );
    for (const statement of [...setAside, ...stored]) {
      const [, materialized, name, select] = VIEW.exec(statement) ?? [];
      if (name !== undefined && isSame(source, parseTableName(name)))
        return { select: select!, isMaterialized: materialized !== undefined };
    }
    const found = definitions
      .flatMap(({ partitions = [] }) => partitions)
      .find(({ partition }) => isSame(source, partition));
    if (found?.condition === null)
      throw unsupported(`${displayName(source)} is a hash partition.`, `Query ${displayName(found.root)}.`);
    const columns = found?.columns?.map(quoteName).join(', ') ?? '*';
    return found && { select: `SELECT ${columns} FROM ${inSql(found.root)} WHERE ${found.condition}` };
  }

  /** What a table that was stored without the rows of its heirs stands for. */
  async withHeirs({ manifest }: FoundStored): Promise<FoundView | undefined> {
    const { source, settings, definition, columns } = manifest;
    if (!settings.only) return undefined;
    const links = definition
      ? definition.parts?.flatMap(({ label, needs: [heir, ...parents] }) =>
          label.startsWith('inheritance of ') ? { heir: heir!, parents } : [],
        )
      : (await this.records()).find((record) => record.tables.some((table) => isSame(source, sourceOf(record, table))))
          ?.definition?.inheritance;
    if (!links)
      throw unsupported(
        `${displayName(source)} has heirs, which an earlier release did not record.`,
        'Run sync, or write ONLY before its name.',
      );
    const heirs = new Map<string, TableName>([[displayName(source), source]]);
    for (const [, table] of heirs)
      for (const { heir, parents } of links)
        if (parents.some((parent) => isSame(table, parent))) heirs.set(displayName(heir), heir);
    const list = columns.map(({ name }) => quoteName(name)).join(', ');
    // The manifest of a table in place knows only the heirs that are its own.
    const arms = [...heirs.values()].map(
      (table) => `SELECT ${list} FROM ${definition && table !== source ? '' : 'ONLY'} ${inSql(table)}`,
    );
    return { select: arms.join(' UNION ALL ') };
  }

  private async peekAt(place: TableName): Promise<Manifest | undefined> {
    const name = displayName(place);
    if (!this.manifests.has(name)) this.manifests.set(name, await peek(this.session, place, this.key));
    return this.manifests.get(name);
  }

  /** The tables that no record lists. */
  private async others(): Promise<FoundStored[]> {
    const listed = new Set((await this.records()).flatMap(({ tables }) => tables.map(({ name }) => name)));
    const found: FoundStored[] = [];
    for (const name of [...this.entries].filter((entry) => !listed.has(entry) && !entry.startsWith(RESERVED_PREFIX))) {
      const place = { schema: this.naming.schema, name };
      const manifest = await this.peekAt(place);
      if (manifest) found.push({ place, manifest });
    }
    return found;
  }

  private async partsInPlace(): Promise<Part[]> {
    const parts: Part[] = [];
    for (const table of this.inPlace) parts.push(...((await this.peekAt(table))?.definition?.parts ?? []));
    return parts;
  }
}

export function unsupported(problem: string, remedy: string): F2Error {
  return refused('QUERY_UNSUPPORTED', problem, remedy);
}
