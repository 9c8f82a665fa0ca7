import { randomUUID } from 'node:crypto';
import { isDeepStrictEqual } from 'node:util';
import { captureSchema } from '../definition/schema/capture-schema.js';
import { recordPlace, type SchemaRecord, sealRecord } from '../manifest/schema-record.js';
import { findRelation } from '../postgres/catalog.js';
import { displayName } from '../postgres/sql.js';
import { useCatalogSearchPath } from '../postgres/transaction.js';
import { findRecord } from '../stored-reader/locate.js';
import { findManifest, findShape } from '../stored-reader/open-stored.js';
import { claimTable } from '../store/claim.js';
import { deleteManifest, listManifestNames, writeManifest } from '../store/manifest-store.js';
import { dropTable } from '../store/stored-table.js';
import { otherSource, sameOrigin, unlessReplaced } from './earlier-version.js';
import type { WriteRequest } from './request.js';
import type { Admitted, Publication } from './site.js';

/** Keeps a schema's record at the provider in step with its tables, and deals with those that have left the source. */
export class WholeSchema {
  private definition?: SchemaRecord['definition'];

  private constructor(
    private readonly publication: Publication,
    private readonly request: WriteRequest,
    private readonly source: SchemaRecord['source'],
    private readonly excluded: string[],
    readonly earlier?: SchemaRecord,
  ) {}

  static async claim(
    publication: Publication,
    request: WriteRequest,
    schema: string,
    excluded: string[] = [],
  ): Promise<WholeSchema> {
    const { target, key, origin } = publication;
    const { naming, replace } = request;
    const source = { ...origin, schema };
    await claimTable(target, recordPlace(naming.schema, schema));
    const earlier = await findRecord(target, naming.schema, schema, key).catch(unlessReplaced(replace));
    const isOwn = earlier && sameOrigin(earlier.source, source);
    if (earlier && !isOwn && !replace)
      throw otherSource(`The schema "${naming.schema}"`, earlier.source, source, 'Choose another --target-schema');
    return new WholeSchema(publication, request, source, excluded, isOwn ? earlier : undefined);
  }

  /** Call it in the source's snapshot, before any row is read. */
  async capture(tables: Admitted[]): Promise<void> {
    await this.settleMissing(new Set(tables.map(({ name }) => name.name)));
    const { job, source } = this.publication;
    const oids = tables.map(({ table }) => table.source.table.oid);
    this.definition = await job.step('read', undefined, () =>
      captureSchema(job, source, this.source.schema, oids, this.request.pgDump),
    );
  }

  /** Call it once every table has its manifest. */
  async publish(tables: Admitted[]): Promise<void> {
    const { publication, request, source, excluded, earlier, definition } = this;
    const { target, key } = publication;
    const versions: SchemaRecord['tables'] = [];
    for (const { name } of tables) {
      const { runId, createdAt } = (await findManifest(target, name, undefined, key))!.manifest;
      versions.push({ name: name.name, runId, createdAt });
    }
    const content = { source, settings: request.settings(earlier?.settings), excluded, tables: versions, definition };
    const asStored = (record: object): unknown => JSON.parse(JSON.stringify({ ...record, runId: undefined }));
    if (earlier && isDeepStrictEqual(asStored(earlier), asStored(content))) return;
    const sealed = sealRecord({ runId: randomUUID(), ...content }, request.naming.schema, key);
    await writeManifest(target, recordPlace(request.naming.schema, source.schema), sealed);
  }

  /** A stored table may be the last copy of one that was dropped by mistake, so it goes only on request. */
  private async settleMissing(present: Set<string>): Promise<void> {
    const { job, source, target, key } = this.publication;
    const { naming, dropMissing } = this.request;
    await useCatalogSearchPath(source);
    for (const name of await listManifestNames(target, naming.schema)) {
      if (present.has(name)) continue;
      const stored = { schema: naming.schema, name };
      // One that this key does not open is not known to be this schema's.
      const manifest = (await findManifest(target, stored, undefined, key).catch(unlessReplaced(true)))?.manifest;
      if (!manifest || manifest.definition || !sameOrigin({ ...manifest.source, name: undefined }, this.source))
        continue;
      if (await findRelation(source, manifest.source)) continue;
      const left = `${displayName(manifest.source)} has left the source`;
      if (dropMissing) {
        await claimTable(target, stored);
        if (await findShape(target, stored)) await dropTable(target, stored);
        await deleteManifest(target, stored);
      }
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
