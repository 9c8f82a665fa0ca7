import { randomUUID } from 'node:crypto';
import { isDeepStrictEqual } from 'node:util';
import { sql } from 'kysely';
import { captureDatabase } from '../../db/ddl/database/capture-database.js';
import type { Wanted } from '../../db/ddl/database/describe-nodes.js';
import { noteRetired } from '../../db/ledger/consult.js';
import { WHOLE_SCHEMA } from '../../db/ledger/runs.js';
import type { Manifest } from '../../core/format/manifest/manifest-schema.js';
import { openManifest } from '../../core/format/manifest/manifest.js';
import {
  onlySchema,
  type RecordedTable,
  recordName,
  type SchemaRecord,
  sealRecord,
} from '../../core/format/manifest/schema-record.js';
import { describeRelations } from '../../db/postgres/catalog.js';
import { isLargeObjects } from '../../db/postgres/names.js';
import { displayName, type TableName } from '../../db/postgres/sql.js';
import { useCatalogSearchPath } from '../../db/postgres/transaction.js';
import { isInScope, isTakenBy, type Scope, type TableChoice } from '../../db/job/table-choice.js';
import { isOfExtension } from '../../db/source/list-scope.js';
import { claimTable } from '../../db/provider/claim.js';
import { deleteManifest, listManifestNames, readManifests, writeManifest } from '../../db/provider/manifest-store.js';
import { dropTable, findShape } from '../../db/provider/stored-table.js';
import { findRecord } from '../read/locate.js';
import { findManifest } from '../read/open-stored.js';
import { otherSource, sameOrigin, unlessReplaced } from './earlier-version.js';
import type { WriteRequest } from './request.js';
import type { Admitted, Publication } from './site.js';

/** Keeps the record of some schemas at the provider in step with their tables, and deals with those that have left the source. */
export class WholeSchemas {
  private definition?: SchemaRecord['definition'];
  private readonly missing: TableName[] = [];

  private constructor(
    private readonly publication: Publication,
    private readonly request: WriteRequest,
    private readonly choice: TableChoice & { scope: Scope },
    private readonly source: SchemaRecord['source'],
    readonly earlier?: SchemaRecord,
  ) {}

  static async claim(
    publication: Publication,
    request: WriteRequest,
    choice: TableChoice & { scope: Scope },
  ): Promise<WholeSchemas> {
    const { target, key, origin } = publication;
    const { naming, replace } = request;
    const { schemas } = choice.scope;
    const source = { ...origin, schema: onlySchema(schemas) ?? WHOLE_SCHEMA };
    await claimTable(target, { schema: naming.schema, name: recordName(schemas) });
    const earlier = await findRecord(target, naming.schema, schemas, key).catch(unlessReplaced(replace));
    const isOwn = earlier && sameOrigin(earlier.source, source);
    if (earlier && !isOwn && !replace)
      throw otherSource(`The schema "${naming.schema}"`, earlier.source, source, 'Choose another --target-schema');
    return new WholeSchemas(publication, request, choice, source, isOwn ? earlier : undefined);
  }

  /** Call it in the source's snapshot, before any row is read. */
  async capture(wanted: Wanted, tables: Admitted[]): Promise<void> {
    await this.settleMissing(new Set(tables.map(({ name }) => name.name)));
    const { job, source } = this.publication;
    const { definition, warnings = [] } = await job.step('read', undefined, () =>
      captureDatabase(job, source, wanted, this.request.pgDump),
    );
    for (const warning of warnings) job.warn(warning);
    this.definition = definition;
  }

  /** Call it once every table has its manifest. */
  async publish(tables: Admitted[]): Promise<void> {
    const { publication, request, source, choice, earlier, definition } = this;
    const { target, key } = publication;
    const { schema } = request.naming;
    const { schemas, excluded: excludedSchemas } = choice.scope;
    const manifests = await readManifests(
      target,
      schema,
      tables.map(({ name }) => name.name),
    );
    const versions = tables.map(({ name, relation }): RecordedTable => {
      const { runId, createdAt } = openManifest(manifests.get(name.name)!, name, key, displayName(name)).manifest;
      const from = { schema: relation.schema, name: relation.name };
      return { name: name.name, runId, createdAt, source: from, isOfExtension: isOfExtension(relation) || undefined };
    });
    const content = {
      source,
      schemas: onlySchema(schemas) === undefined ? (schemas === 'all' ? schemas : schemas.toSorted()) : undefined,
      settings: request.settings(earlier?.settings),
      excluded: choice.excluded ?? [],
      excludedSchemas,
      tables: versions,
      definition,
    };
    const asStored = (record: object): unknown =>
      JSON.parse(JSON.stringify({ ...record, runId: undefined, createdAt: undefined }));
    if (earlier && isDeepStrictEqual(asStored(earlier), asStored(content))) return;
    const sealed = sealRecord({ runId: randomUUID(), createdAt: new Date().toISOString(), ...content }, schema, key);
    await writeManifest(target, { schema, name: recordName(schemas) }, sealed);
  }

  retireMissing(): Promise<void> {
    const { job, target } = this.publication;
    return noteRetired(job, target.address, this.missing, this.request.dropMissing ? 'removed' : 'dropped');
  }

  private async hasLeft(origin: Manifest['source']): Promise<boolean> {
    const isOurs = sameOrigin({ ...origin, schema: this.source.schema, name: undefined }, this.source);
    if (!isOurs || !isInScope(this.choice.scope)(origin.schema)) return false;
    if (isLargeObjects(origin)) return isTakenBy(this.choice)(origin);
    return (await describeRelations(this.publication.source, [origin], sql`NULL`))[0] === undefined;
  }

  /** A stored table may be the last copy of one that was dropped by mistake, so it goes only on request. */
  private async settleMissing(present: Set<string>): Promise<void> {
    const { job, source, target, key } = this.publication;
    const { naming, dropMissing } = this.request;
    await useCatalogSearchPath(source);
    for (const name of await listManifestNames(target, naming.schema)) {
      if (present.has(name)) continue;
      const stored = { schema: naming.schema, name };
      // One that this key does not open is not known to be of these schemas.
      const manifest = (await findManifest(target, stored, undefined, key).catch(unlessReplaced(true)))?.manifest;
      if (!manifest || manifest.definition || !(await this.hasLeft(manifest.source))) continue;
      const left = `${displayName(manifest.source)} has left the source`;
      if (dropMissing) {
        await claimTable(target, stored);
        if (await findShape(target, stored)) await dropTable(target, stored);
        await deleteManifest(target, stored);
      }
      this.missing.push(stored);
      (job.report.missing ??= []).push({
        table: displayName(manifest.source),
        target: displayName(stored),
        dropped: dropMissing,
      });
      job.warn(
        dropMissing
          ? `${left}, and ${displayName(stored)} is removed with this run.`
          : `${left}, but ${displayName(stored)} is kept. --drop-missing removes it.`,
      );
    }
  }
}
