import { askIfOutdated } from '../../db/ledger/consult.js';
import type { StoredSettings } from '../../core/format/manifest/settings-schema.js';
import { sealManifest } from '../../core/format/manifest/manifest.js';
import type { MasterKey } from '../../core/format/manifest/master-key.js';
import { displayName } from '../../db/postgres/sql.js';
import { refreshNames } from '../../db/postgres/transaction.js';
import type { Job } from '../../db/job/job.js';
import type { TableChoice } from '../../db/job/table-choice.js';
import { beginReadingChosen, describeChosen, findTables } from '../../db/source/choose-tables.js';
import { columnNames } from '../../db/source/open-table.js';
import { checkNotReloaded } from '../../db/source/reloads.js';
import { closeStore, createStore, hasStore, readManifests, writeManifest } from '../../db/provider/manifest-store.js';
import { byCreating, checkReplaceable, chooseReplacement, type Replacement } from '../../db/provider/replace-table.js';
import { findShapes } from '../../db/provider/stored-table.js';
import { findRecord } from '../read/locate.js';
import { inspectEarlier, unlessReplaced } from './earlier-version.js';
import { storeIndexes } from './indexes.js';
import type { WriteRequest } from './request.js';
import type { Admitted, ClaimedTable, Destination, Publication, Receiver, Site } from './site.js';
import { WholeSchemas } from './whole-schemas.js';

const labelOfClaim = ({ relation }: ClaimedTable): string => displayName(relation);

/** Stores versions in a target schema, beside their manifests. */
class ProviderSite implements Site {
  private readonly replacements: Replacement[] = [];
  private tables: Admitted[] = [];
  private wholeSchemas?: WholeSchemas;
  private hasStore = false;

  constructor(
    private readonly publication: Publication,
    private readonly request: WriteRequest,
    private readonly choice: TableChoice,
  ) {}

  async admit(claimed: ClaimedTable[]): Promise<Admitted[]> {
    const { publication, request, choice } = this;
    const { job, source, target, refusals } = publication;
    const { scope } = choice;
    if (scope) this.wholeSchemas = await WholeSchemas.claim(publication, request, { ...choice, scope });
    const relations = claimed.map(({ relation }) => relation);
    const wanted = await beginReadingChosen(job, source, choice, relations, request.snapshot);
    const earlier = await this.inspect(claimed);
    const settingsOf = (index: number): StoredSettings =>
      request.settings(earlier[index]?.previous?.manifest.settings ?? this.wholeSchemas?.earlier?.settings);
    const opened = await describeChosen(source, choice, relations, settingsOf, refusals);
    this.tables = claimed.flatMap((claim, index) =>
      earlier[index] && opened[index] ? { ...claim, ...earlier[index], table: opened[index] } : [],
    );
    await refusals.checkEach(target, this.tables, labelOfClaim, async ({ record, previous, old, table }) => {
      record.facts.previous_run_id = previous?.manifest.runId;
      if (old) await checkReplaceable(target, old, columnNames(table));
    });
    refusals.throwIfAny();
    if (request.command === 'sync') await this.markOutdated();
    if (wanted) await this.wholeSchemas?.capture(wanted, this.tables);
    return this.tables;
  }

  async leaveSource(): Promise<void> {
    const { job, source } = this.publication;
    await checkNotReloaded(source);
    await job.disconnect(source);
  }

  async receive({ name, old, previous, table }: Admitted, rowCount: number): Promise<Receiver> {
    const { target, key } = this.publication;
    await this.ensureStore();
    const maySwap = rowCount > 0 && this.tables.length === 1 && !this.wholeSchemas;
    const names = columnNames(table);
    const replacement = old ? await chooseReplacement(target, old, names, maySwap) : byCreating(target, name, names);
    this.replacements.push(replacement);
    return {
      load: (rows) => replacement.load(rows),
      async keep(version) {
        const sealed = sealManifest(version, key);
        await writeManifest(target, name, sealed);
        await replacement.attach(sealed);
        await storeIndexes(target, version, replacement.table, !old && !previous);
      },
    };
  }

  async finish(): Promise<void> {
    await this.wholeSchemas?.publish(this.tables);
    for (const replacement of this.replacements) await replacement.finish?.();
  }

  async conclude(): Promise<void> {
    await this.wholeSchemas?.retireMissing();
  }

  private async inspect(claimed: ClaimedTable[]): Promise<(Pick<Admitted, 'old' | 'previous'> | undefined)[]> {
    const { publication, request } = this;
    const { target, refusals } = publication;
    const names = claimed.map(({ name }) => name);
    const shapes = await findShapes(target, names);
    const manifests = await readManifests(
      target,
      request.naming.schema,
      names.map(({ name }) => name),
    );
    return refusals.checkEach(target, claimed, labelOfClaim, (claim, index) =>
      inspectEarlier(
        publication,
        claim,
        { name: claim.name, table: shapes[index], sealed: manifests.get(claim.name.name) },
        request,
      ),
    );
  }

  private async markOutdated(): Promise<void> {
    const { job, target } = this.publication;
    const stored = this.tables.filter(({ previous }) => previous);
    const problems =
      stored.length > 0
        ? await askIfOutdated(
            job,
            target,
            stored.map(({ previous }) => previous!.manifest),
          )
        : [];
    stored.forEach((table, index) => (table.isOutdated = problems?.[index] !== undefined));
  }

  /** Committed by itself, so that first runs on other tables of the schema do not wait for this one. */
  private async ensureStore(): Promise<void> {
    if (this.hasStore) return;
    const { job, target } = this.publication;
    const { schema } = this.request.naming;
    if (!(await hasStore(target, schema))) await job.transaction('target', (session) => createStore(session, schema));
    else if (this.tables.some(({ previous }) => previous?.sealed.format === 1)) await closeStore(target, schema);
    await refreshNames(target);
    this.hasStore = true;
  }
}

/** `sync` keeps the stored exclusions, so that what was left out is not sent by oversight. */
async function withStoredExclusions(job: Job, request: WriteRequest, key: MasterKey): Promise<TableChoice> {
  const { command, choice, naming, replace } = request;
  const { scope, excluded } = choice;
  if (command !== 'sync' || !scope) return choice;
  const stored = await job.transaction('target', (target) =>
    findRecord(target, naming.schema, scope.schemas, key).catch(unlessReplaced(replace)),
  );
  return {
    ...choice,
    excluded: excluded ?? stored?.excluded,
    scope: { ...scope, excluded: scope.excluded ?? stored?.excludedSchemas },
  };
}

export function atProvider(job: Job, request: WriteRequest): Destination {
  let { choice } = request;
  return {
    inPlace: false,
    async choose(source, refusals, key) {
      choice = await withStoredExclusions(job, request, key);
      return findTables(source, choice, refusals);
    },
    open: (publication) => new ProviderSite(publication, request, choice),
  };
}
