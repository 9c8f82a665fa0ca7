// The record of some schemas: their definitions, and the patterns that chose their tables.
import { randomUUID } from 'node:crypto';
import { isDeepStrictEqual } from 'node:util';
import { isUnreadable } from '../../core/errors.js';
import { isStoredAlike } from '../../core/format/manifest/as-stored.js';
import type { Root, RootRecord } from '../../core/format/manifest/root.js';
import {
  covers,
  onlySchema,
  overlaps,
  recordName,
  type SchemaRecord,
  type Schemas,
  schemasNamedBy,
  sealRecord,
} from '../../core/format/manifest/schema-record.js';
import type { SealedManifest } from '../../core/format/manifest/sealing.js';
import type { StoredSettings } from '../../core/format/manifest/settings-schema.js';
import { captureDatabase } from '../../db/ddl/database/capture-database.js';
import { isInScope, keepExclusions, type Scope, type TableChoice } from '../../db/job/table-choice.js';
import { WHOLE_SCHEMA } from '../../db/ledger/runs.js';
import { readManifest } from '../../db/provider/manifest-store.js';
import { type Contents, isOfExtension } from '../../db/source/list-scope.js';
import { findRecord } from '../read/locate.js';
import { type FoundRecord, readRecord } from '../read/root/records.js';
import type { StorePlace } from '../read/root/store-state.js';
import { otherSource, sameOrigin, unlessReplaced } from './earlier-version.js';
import type { WriteRequest } from './request.js';
import type { Admitted, Publication } from './site.js';

const schemasOf = ({ name }: RootRecord): Schemas => schemasNamedBy(name)!;

/** The scope's own record. A first sync of a scope goes by those that share schemas with it, so that it sends no more than they did. */
export function storedChoice({ records }: Root, { schemas }: Scope): RootRecord['choice'] | undefined {
  const own = records.find(({ name }) => name === recordName(schemas));
  const choices = (own ? [own] : records.filter((other) => overlaps(schemasOf(other), schemas))).map(
    ({ choice }) => choice,
  );
  const latest = choices.at(-1);
  if (!latest || own) return latest;
  const union = (lists: (string[] | undefined)[]): string[] => [...new Set(lists.flatMap((list) => list ?? []))];
  const rules = choices.flatMap(({ exclusions }) => exclusions?.rules ?? []);
  const catalog = choices.findLast(({ exclusions }) => exclusions)?.exclusions?.catalog;
  return {
    settings: latest.settings,
    excluded: union(choices.map(({ excluded }) => excluded)),
    // To ask for a schema by its name is to take back its exclusion.
    excludedSchemas: schemas === 'all' ? union(choices.map(({ excludedSchemas }) => excludedSchemas)) : undefined,
    exclusions: catalog === undefined ? undefined : { catalog, rules },
  };
}

/** `sync` keeps the stored exclusions, so that what was left out is not sent by oversight. */
export function withStoredExclusions(choice: TableChoice, root: Root): TableChoice {
  const stored = choice.scope && storedChoice(root, choice.scope);
  if (!stored) return choice;
  const { scope } = choice as { scope: Scope };
  const tables = root.tables.filter(({ source, state }) => state !== 'left' && isInScope(scope)(source.schema));
  const source = { database: '', schema: WHOLE_SCHEMA };
  return keepExclusions(choice, { ...stored, runId: root.runId, source, schemas: scope.schemas, tables });
}

/** What a record says of one schema, in an order that does not depend on what else it holds. */
function outline({ definition, tables }: SchemaRecord, schema: string): string[] {
  const objects = [...(definition?.beforeRows ?? []), ...(definition?.afterRows ?? [])];
  return [
    ...objects.flatMap((object) =>
      object.schema === schema ? [object.sql, ...object.comments, ...object.access] : [],
    ),
    ...tables.flatMap(({ source }) => (source?.schema === schema ? source.name : [])),
  ].sort();
}

export interface RecordRevision {
  records: RootRecord[];
  /** The record to store, and the one that it replaces. */
  sealed?: SealedManifest;
  replaced?: SealedManifest;
  hasMovedSequences: boolean;
}

export class WholeSchemas {
  readonly name: string;
  private captured?: Pick<SchemaRecord, 'definition' | 'exclusions'>;

  private constructor(
    private readonly publication: Publication,
    private readonly request: WriteRequest,
    private readonly choice: TableChoice & { scope: Scope },
    private readonly source: SchemaRecord['source'],
    readonly earlier?: FoundRecord,
  ) {
    this.name = recordName(choice.scope.schemas);
  }

  /** Call it once the record's name is claimed. */
  static async open(
    publication: Publication,
    request: WriteRequest,
    choice: TableChoice & { scope: Scope },
    root: Root,
  ): Promise<WholeSchemas> {
    const { target, key, origin } = publication;
    const { naming, replace } = request;
    const { schemas } = choice.scope;
    const source = { ...origin, schema: onlySchema(schemas) ?? WHOLE_SCHEMA };
    const listed = root.records.find(({ name }) => name === recordName(schemas));
    // The root has the settings, so a record that is missing or damaged is simply written again.
    const earlier =
      listed && (await readRecord(target, { schema: naming.schema, key }, listed).catch(unlessReplaced(true)));
    const present =
      earlier?.record ??
      (listed ? undefined : await findRecord(target, naming.schema, schemas, key).catch(unlessReplaced(replace)));
    if (present && !sameOrigin(present.source, source) && !replace)
      throw otherSource(`The schema "${naming.schema}"`, present.source, source, 'Choose another --target-schema');
    return new WholeSchemas(publication, request, choice, source, earlier);
  }

  /** Call it in the source's snapshot, before any row is read. */
  async capture(wanted: Contents): Promise<void> {
    const { job, source } = this.publication;
    const { definition, warnings = [] } = await job.step('read', undefined, () =>
      captureDatabase(job, source, wanted, this.request.pgDump, this.earlier?.record.definition),
    );
    for (const warning of warnings) job.warn(warning);
    this.captured = { definition, exclusions: wanted.exclusions };
  }

  /** The root's records, with this one last. */
  async revise(root: Root, tables: Admitted[], settings: StoredSettings): Promise<RecordRevision> {
    const { publication, request, earlier, name } = this;
    const place = { schema: request.naming.schema, key: publication.key };
    const { schemas, excluded: excludedSchemas } = this.choice.scope;
    const { definition, exclusions } = this.captured ?? {};
    const choice = { settings, excluded: this.choice.excluded ?? [], excludedSchemas, exclusions };
    const content = {
      ...choice,
      source: this.source,
      schemas: onlySchema(schemas) === undefined ? (schemas === 'all' ? schemas : schemas.toSorted()) : undefined,
      tables: tables.map(({ name: stored, relation }) => ({
        name: stored.name,
        source: { schema: relation.schema, name: relation.name },
        isOfExtension: isOfExtension(relation) || undefined,
      })),
      definition: definition && { ...definition, sequences: [] },
    };
    const shared = (record: Omit<SchemaRecord, 'runId'>): unknown => ({
      ...record,
      ...{ runId: undefined, createdAt: undefined, rotated: undefined },
      definition: record.definition && { ...record.definition, sequences: [] },
    });
    const current = await readManifest(publication.target, { schema: place.schema, name });
    const isSame =
      earlier && current?.runId === earlier.record.runId && isStoredAlike(shared(earlier.record), shared(content));
    const record = { ...content, runId: isSame ? earlier.record.runId : randomUUID() };
    const sequences = definition?.sequences;

    const others: RootRecord[] = [];
    for (const other of root.records) if (other.name !== name) others.push(await this.compare(other, record, place));
    return {
      records: [...others, { name, runId: record.runId, sequences, choice }],
      sealed: isSame ? undefined : sealRecord(record, place.schema, place.key),
      replaced: isSame ? undefined : current,
      hasMovedSequences: !isStoredAlike(earlier?.record.definition?.sequences, sequences),
    };
  }

  /** A record that has more schemas than this one is still read for those, so it must say where it has fallen behind. */
  private async compare(other: RootRecord, record: SchemaRecord, place: StorePlace): Promise<RootRecord> {
    const { schemas } = this.choice.scope;
    if (other.isLost || schemas === 'all' || covers(schemas, schemasOf(other)) || !overlaps(schemas, schemasOf(other)))
      return other;
    const found = await readRecord(this.publication.target, place, other).catch((error: unknown) => {
      if (!isUnreadable(error)) throw error;
    });
    if (!found) return other;
    const shared = schemas.filter(isInScope({ schemas: schemasOf(other), excluded: other.choice.excludedSchemas }));
    const differing = shared.filter(
      (schema) => !isDeepStrictEqual(outline(found.record, schema), outline(record, schema)),
    );
    const outdatedIn = [...(other.outdatedIn ?? []).filter((schema) => !shared.includes(schema)), ...differing];
    const positions = new Map(this.captured?.definition?.sequences.map((sequence) => [sequence.name, sequence]));
    const sequences = found.record.definition?.sequences.map((sequence) => positions.get(sequence.name) ?? sequence);
    return { ...other, sequences, outdatedIn: outdatedIn.length > 0 ? outdatedIn : undefined };
  }
}
