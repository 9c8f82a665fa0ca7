import { isDeepStrictEqual } from 'node:util';
import { changedMeanwhile } from '../../core/errors.js';
import type { MasterKey } from '../../core/format/manifest/master-key.js';
import { sealManifest, storedRowCount } from '../../core/format/manifest/manifest.js';
import { type RootRecord, withholds } from '../../core/format/manifest/root.js';
import { recordName } from '../../core/format/manifest/schema-record.js';
import type { StoredSettings } from '../../core/format/manifest/settings-schema.js';
import type { Job } from '../../db/job/job.js';
import type { TableChoice } from '../../db/job/table-choice.js';
import { askIfOutdated, noteRetired } from '../../db/ledger/consult.js';
import { displayName } from '../../db/postgres/sql.js';
import { refreshNames } from '../../db/postgres/transaction.js';
import { claimTable } from '../../db/provider/claim.js';
import { type Census, takeCensuses } from '../../db/provider/delta-rows.js';
import { createHistory, hasHistory } from '../../db/provider/history.js';
import { closeStore, createStore, hasStore } from '../../db/provider/manifest-store.js';
import {
  byCreating,
  byPublishing,
  type Finishing,
  isPublished,
  isSwappable,
  checkReplaceable,
  chooseReplacement,
  type Replacement,
} from '../../db/provider/replace-table.js';
import { plannedCells } from '../../db/provider/stored-cells.js';
import { beginReadingChosen, describeChosen, findTables } from '../../db/source/choose-tables.js';
import { checkNotReloaded } from '../../db/source/reloads.js';
import { missingColumns } from '../read/open-stored.js';
import { standing } from '../read/open-listed.js';
import { ROLLBACK_UNCHECKED } from '../read/root/store-state.js';
import { inspectEarlier } from './earlier-version.js';
import { storeIndexes } from './indexes.js';
import type { WriteRequest } from './request.js';
import { NextVersion, toleranceOf } from './root/next-version.js';
import { loadBase, RootWriter } from './root/root-writer.js';
import type { Admitted, ClaimedTable, Destination, Publication, Receiver, Site, StagedTable, Version } from './site.js';
import { storedChoice, WholeSchemas, withStoredExclusions } from './whole-schemas.js';
import { StagingArea } from './resume/staging-area.js';

/** A smaller table is sent again in less time than staging it takes. */
const LEAST_STAGED_BYTES = 2 ** 20;
/** Publishing staged rows over an old table writes them twice. Up to this size, a swap that cannot be resumed is the better bet. */
const MOST_SWAPPED_BYTES = 2 ** 30;

const labelOfClaim = ({ relation }: ClaimedTable): string => displayName(relation);
const cellNamesOf = ({ table }: Admitted): string[] => plannedCells(table).map(({ name }) => name);

/** Stores versions in a target schema, beside their manifests. */
class ProviderSite implements Site {
  private readonly replacements = new Map<string, Finishing>();
  private tables: Admitted[] = [];
  private staging!: StagingArea;
  private next!: NextVersion;
  private wholeSchemas?: WholeSchemas;
  private scopeSettings!: StoredSettings;
  private counting?: Promise<Map<string, Census>>;
  private hasStore = false;
  private hasHistory = false;

  constructor(
    private readonly publication: Publication,
    private readonly request: WriteRequest,
    private readonly choice: TableChoice,
    /** The stored patterns that the choice was made by. */
    private readonly chosenBy?: RootRecord['choice'],
  ) {}

  async admit(claimed: ClaimedTable[]): Promise<Admitted[]> {
    const { publication, request, choice } = this;
    const { job, source, target, refusals } = publication;
    const writer = await this.openRoot();
    this.staging = await StagingArea.open(publication, request.naming.schema);
    const relations = claimed.map(({ relation }) => relation);
    const wanted = await beginReadingChosen(job, source, choice, relations, request.snapshot);
    const earlier = await inspectEarlier(publication, claimed, writer.base, request);
    this.next = new NextVersion(publication, request, choice, writer);
    const settings = await this.next.settingsOf(claimed, earlier, this.chosenBy?.settings);
    const opened = await describeChosen(
      source,
      choice,
      relations,
      (index) => settings[index] ?? request.settings(),
      refusals,
    );
    this.tables = claimed.flatMap((claim, index) =>
      earlier[index] && settings[index] && opened[index] ? { ...claim, ...earlier[index], table: opened[index] } : [],
    );
    await refusals.checkEach(target, this.tables, labelOfClaim, async (admitted) => {
      admitted.record.facts.previous_run_id = admitted.previous?.manifest.runId;
      if (admitted.old) await checkReplaceable(target, admitted.old, cellNamesOf(admitted));
    });
    refusals.throwIfAny();
    await this.next.admit(this.tables, this.wholeSchemas?.earlier?.record);
    refusals.throwIfAny();

    if (request.command === 'sync') await this.markOutdated(writer);
    else this.warnOfWidening(writer);
    if (wanted) await this.wholeSchemas?.capture(wanted);
    return this.tables;
  }

  async leaveSource(): Promise<void> {
    const { job, source } = this.publication;
    await checkNotReloaded(source, this.wholeSchemas !== undefined);
    await job.disconnect(source);
  }

  /** One query counts this table and all that come after it. */
  async census({ name }: Admitted): Promise<Census> {
    const rest = this.tables.slice(this.tables.findIndex((table) => table.name.name === name.name));
    const counted = rest.flatMap(({ old, previous }) =>
      old && previous ? { table: old, rowCount: storedRowCount(previous), sealed: previous.sealed } : [],
    );
    this.counting ??= takeCensuses(this.publication.target, counted).then(
      (all) => new Map(all.map((census, index) => [counted[index]!.table.name, census])),
    );
    return (await this.counting).get(name.name)!;
  }

  watchesDepartures({ superseded }: Admitted): boolean {
    return superseded !== undefined && this.next.safeguard.watches(superseded.manifest.rows.source);
  }

  async beginDeleting({ job, relation, superseded }: Admitted, departing: number): Promise<boolean> {
    if (!superseded) return false;
    this.next.safeguard.noteDepartures(job, displayName(relation), departing, superseded.manifest.rows.source);
    return this.keepsRows();
  }

  findStaged(admitted: Admitted): ReturnType<StagingArea['find']> {
    return this.mayStage ? this.staging.find(admitted) : Promise.resolve(undefined);
  }

  async stage(admitted: Admitted, bytes: number): Promise<StagedTable | undefined> {
    const { target } = this.publication;
    const { name, old } = admitted;
    if (!this.mayStage || bytes < LEAST_STAGED_BYTES || (old && (await isPublished(target, old)))) return undefined;
    const isQuick = old && this.isAlone && bytes < MOST_SWAPPED_BYTES && !this.next.safeguard.keepsAnyway;
    return isQuick && (await isSwappable(target, old, cellNamesOf(admitted)))
      ? undefined
      : this.staging.begin(name, bytes);
  }

  async receive(admitted: Admitted, rowCount: number, departing = 0, staged?: StagedTable): Promise<Receiver> {
    const { name, old, previous, superseded } = admitted;
    const { target, key, entries } = this.publication;
    await this.ensureStore();
    const isKept =
      (await this.beginDeleting(admitted, departing)) && old && missingColumns(old, superseded!.manifest).length === 0;
    const [names, kept] = [cellNamesOf(admitted), isKept ? superseded!.manifest : undefined];
    const replacement: Omit<Replacement, 'load'> & Partial<Replacement> = staged
      ? byPublishing(target, staged.name, admitted, names, kept)
      : old
        ? await chooseReplacement(target, old, names, rowCount > 0 && this.isAlone, kept)
        : byCreating(target, name, names);
    this.replacements.set(name.name, replacement);
    return {
      load: (rows) => replacement.load!(rows),
      async keep(version) {
        const sealed = sealManifest(version, key);
        entries.put(name.name, sealed);
        if (staged) entries.remove([staged.name.name]);
        await replacement.attach(sealed);
        await storeIndexes(target, version, replacement.table, !old && !previous, entries);
      },
    };
  }

  noteVersion(admitted: Admitted, version: Version): void {
    this.next.noteVersion(admitted, version);
  }

  async finish(): Promise<void> {
    const { next, wholeSchemas, replacements } = this;
    await this.ensureStore();
    const drops = await next.prepareDrops(() => this.keepsRows());
    const last = [...replacements, ...drops].sort(([a], [b]) => (a < b ? -1 : 1));
    for (const [, replacement] of last) await replacement.prepare?.();
    await next.commit(wholeSchemas && ((root) => wholeSchemas.revise(root, this.tables, this.scopeSettings)));
    // Readers take their locks in this order too.
    for (const [, replacement] of last) await replacement.finish?.();
  }

  async conclude(): Promise<void> {
    const { job, target } = this.publication;
    const { schema } = this.request.naming;
    const missing = this.next.missing.map(({ name }) => ({ schema, name }));
    await this.staging.clear(this.tables.map(({ name }) => name));
    await noteRetired(job, target.address, missing, this.request.dropMissing ? 'removed' : 'dropped');
  }

  /** Whether nothing but one table changes in the commit. */
  private get isAlone(): boolean {
    return this.tables.length === 1 && !this.wholeSchemas;
  }

  /** Staging takes one more connection, which a caller's pool may not have. */
  private get mayStage(): boolean {
    const { source, target = source } = this.publication.job.databases;
    return typeof target !== 'object';
  }

  private async openRoot(): Promise<RootWriter> {
    const { publication, request, choice } = this;
    const { job, target, key } = publication;
    const { scope } = choice;
    const { schema } = request.naming;
    if (scope) await claimTable(target, { schema, name: recordName(scope.schemas) });
    const writer = await RootWriter.load(job, target, { schema, key }, toleranceOf(request));
    const { root, warning, found, isPinned } = writer.base;
    if (warning !== undefined) job.warn(warning);
    if (found && !isPinned && request.command === 'sync') job.note(ROLLBACK_UNCHECKED);
    if (!scope) return writer;
    if (request.command === 'sync' && !isDeepStrictEqual(storedChoice(root, scope), this.chosenBy))
      throw changedMeanwhile('target', 'Another run has changed what is excluded.');
    this.scopeSettings = request.settings(this.chosenBy?.settings);
    this.wholeSchemas = await WholeSchemas.open(publication, request, { ...choice, scope }, root);
    return writer;
  }

  private async markOutdated({ base }: RootWriter): Promise<void> {
    const { job, target } = this.publication;
    const stored = this.tables.filter(({ previous }) => previous);
    // Before its first root, only the ledger's runs can tell.
    const isSurveyed = !base.found && !base.discrepancy && stored.length > 0;
    const problems = isSurveyed
      ? await askIfOutdated(
          job,
          target,
          stored.map(({ previous }) => previous!.manifest),
        )
      : [];
    stored.forEach((table, index) => {
      table.isOutdated =
        problems?.[index] !== undefined ||
        standing(table.previous!, table.listed) === 'unlisted' ||
        table.listed?.state !== undefined;
    });
  }

  /** Unlike `sync`, `encrypt` takes no stored setting. */
  private warnOfWidening({ base }: RootWriter): void {
    for (const { job, listed, table } of base.held ? this.tables : [])
      if (listed && withholds(listed.settings) && !withholds(table.settings))
        job.warn(
          'This sends columns or rows that the stored version left out, since encrypt keeps no setting. sync keeps them.',
        );
  }

  private async keepsRows(): Promise<boolean> {
    if (!this.next.safeguard.keepsRows()) return false;
    const { job, target } = this.publication;
    const { schema } = this.request.naming;
    if (!this.hasHistory && !(await hasHistory(target, schema))) {
      await job.transaction('target', (session) => createHistory(session, schema));
      await refreshNames(target);
    }
    return (this.hasHistory = true);
  }

  /** Committed by itself, so that first runs on other tables of the schema do not wait for this one. */
  private async ensureStore(): Promise<void> {
    if (this.hasStore) return;
    const { job, target } = this.publication;
    const { schema } = this.request.naming;
    if (!(await hasStore(target, schema))) {
      await job.transaction('target', (session) => createStore(session, schema));
      await refreshNames(target);
    } else if (this.tables.some(({ previous }) => previous?.sealed.format === 1)) await closeStore(target, schema);
    this.hasStore = true;
  }
}

export function atProvider(job: Job, request: WriteRequest): Destination {
  let { choice } = request;
  let chosenBy: RootRecord['choice'] | undefined;
  const keepExclusions = async (key: MasterKey): Promise<void> => {
    const place = { schema: request.naming.schema, key };
    const { root } = await job.transaction('target', (target) => loadBase(job, target, place, toleranceOf(request)));
    chosenBy = storedChoice(root, request.choice.scope!);
    choice = withStoredExclusions(request.choice, root);
  };
  return {
    inPlace: false,
    async choose(source, refusals, key) {
      if (request.command === 'sync' && choice.scope) await keepExclusions(key);
      return findTables(source, choice, refusals);
    },
    open: (publication) => new ProviderSite(publication, request, choice, chosenBy),
  };
}
