import { sealManifest } from '../manifest/manifest.js';
import type { MasterKey } from '../manifest/master-key.js';
import type { SchemaRecord } from '../manifest/schema-record.js';
import type { Session } from '../postgres/session.js';
import { displayName } from '../postgres/sql.js';
import { refreshNames } from '../postgres/transaction.js';
import { findRecord } from '../stored-reader/locate.js';
import type { Job } from '../runtime/job.js';
import type { TableChoice } from '../runtime/table-choice.js';
import { beginReadingChosen, findTables, settingsWithin } from '../source/choose-tables.js';
import { columnNames, describeTable } from '../source/open-table.js';
import { checkNotReloaded } from '../source/reloads.js';
import { closeStore, createStore, hasStore, writeManifest } from '../store/manifest-store.js';
import { byCreating, checkReplaceable, chooseReplacement, type Replacement } from '../store/replace-table.js';
import { inspectEarlier, unlessReplaced } from './earlier-version.js';
import type { WriteRequest } from './request.js';
import type { Admitted, ClaimedTable, Destination, Publication, Receiver, Site } from './site.js';
import { WholeSchema } from './whole-schema.js';

/** Stores versions in a target schema, beside their manifests. */
class ProviderSite implements Site {
  private readonly replacements: Replacement[] = [];
  private tables: Admitted[] = [];
  private wholeSchema?: WholeSchema;
  private hasStore = false;

  constructor(
    private readonly publication: Publication,
    private readonly request: WriteRequest,
    private readonly choice: TableChoice,
  ) {}

  async admit(claimed: ClaimedTable[]): Promise<Admitted[]> {
    const { publication, request, choice } = this;
    const { job, source, target, refusals } = publication;
    if (choice.schema !== undefined)
      this.wholeSchema = await WholeSchema.claim(publication, request, choice.schema, choice.excluded);
    const relations = claimed.map(({ relation }) => relation);
    await beginReadingChosen(job, source, choice, relations, request.snapshot);

    for (const claim of claimed) {
      const label = displayName(claim.relation);
      const earlier = await refusals.check(target, label, () => inspectEarlier(publication, claim, request));
      const admitted = await refusals.check(source, label, () => this.describe(claim, earlier));
      if (!earlier || !admitted) continue;
      claim.record.facts.previous_run_id = earlier.previous?.manifest.runId;
      const { old } = earlier;
      if (old) await refusals.check(target, label, () => checkReplaceable(target, old, columnNames(admitted.table)));
      this.tables.push(admitted);
    }
    refusals.throwIfAny();
    await this.wholeSchema?.capture(this.tables);
    return this.tables;
  }

  async leaveSource(): Promise<void> {
    const { job, source } = this.publication;
    await checkNotReloaded(source);
    await job.disconnect(source);
  }

  async receive({ name, old, table }: Admitted, rowCount: number): Promise<Receiver> {
    const { target, key } = this.publication;
    await this.ensureStore();
    const maySwap = rowCount > 0 && this.tables.length === 1 && !this.wholeSchema;
    const names = columnNames(table);
    const replacement = old ? await chooseReplacement(target, old, names, maySwap) : byCreating(target, name, names);
    this.replacements.push(replacement);
    return {
      load: (rows) => replacement.load(rows),
      async keep(version) {
        const sealed = sealManifest(version, key);
        await writeManifest(target, name, sealed);
        await replacement.attach(sealed);
      },
    };
  }

  async finish(): Promise<void> {
    await this.wholeSchema?.publish(this.tables);
    for (const replacement of this.replacements) await replacement.finish?.();
  }

  private async describe(claim: ClaimedTable, earlier?: Pick<Admitted, 'old' | 'previous'>): Promise<Admitted> {
    const found = { session: this.publication.source, table: claim.relation };
    const stored = earlier?.previous?.manifest.settings ?? this.wholeSchema?.earlier?.settings;
    const settings = await settingsWithin(this.choice, found, this.request.settings(stored));
    return { ...claim, ...earlier, settings, table: await describeTable(found, settings) };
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

/** `sync --schema` keeps the stored --exclude-table, so that a table that was left out is not sent by oversight. */
async function withStoredExclusions(job: Job, request: WriteRequest, key: MasterKey): Promise<TableChoice> {
  const { command, choice, naming, replace } = request;
  const { schema } = choice;
  if (command !== 'sync' || schema === undefined || choice.excluded) return choice;
  const read = (target: Session): Promise<SchemaRecord | undefined> =>
    findRecord(target, naming.schema, schema, key).catch(unlessReplaced(replace));
  return { ...choice, excluded: (await job.transaction('target', read))?.excluded };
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
