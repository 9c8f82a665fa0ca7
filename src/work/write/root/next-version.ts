// What a run makes of the store's root: the settings that it takes from it, and the version that it adds.
import { changedMeanwhile } from '../../../core/errors.js';
import type { Manifest } from '../../../core/format/manifest/manifest-schema.js';
import {
  type Root,
  type RootTable,
  rootTableOf,
  type TableChange,
  withholds,
} from '../../../core/format/manifest/root.js';
import type { SchemaRecord } from '../../../core/format/manifest/schema-record.js';
import type { SealedManifest } from '../../../core/format/manifest/sealing.js';
import type { StoredSettings } from '../../../core/format/manifest/settings-schema.js';
import type { TableChoice } from '../../../db/job/table-choice.js';
import { displayName } from '../../../db/postgres/sql.js';
import { claimTable } from '../../../db/provider/claim.js';
import { removeEntriesOf } from '../../../db/provider/manifest-store.js';
import { byDropping, type Finishing } from '../../../db/provider/replace-table.js';
import { findShape } from '../../../db/provider/stored-table.js';
import { findDescendants } from '../../../db/source/descendants.js';
import { currentSnapshot, type Identity, identifyTables, isBehind } from '../../../db/source/identity.js';
import { standing } from '../../read/open-listed.js';
import { findManifest, missingColumns } from '../../read/open-stored.js';
import { type Earlier, unlessReplaced } from '../earlier-version.js';
import type { WriteRequest } from '../request.js';
import type { Admitted, ClaimedTable, Publication, Version } from '../site.js';
import type { RecordRevision } from '../whole-schemas.js';
import type { Tolerance } from './base-root.js';
import { type Followed, followColumns } from './follow-columns.js';
import { isOfDatabase, KnownTables, stricter } from './follow-tables.js';
import { refuseWidening, traceLostSettings } from './lost-settings.js';
import { findMissing } from './missing-tables.js';
import { DEFAULT_KEEP, type Keep } from './retention.js';
import type { RootWriter } from './root-writer.js';
import { Safeguard } from './safeguard.js';
import { refuseSuccessors } from './successors.js';

export const toleranceOf = ({ replace, repairs, command }: WriteRequest): Tolerance => ({
  replace,
  mayBeginAnew: command === 'encrypt',
  despiteDamage: replace || repairs,
});

function changeOf({ previous, old, origin }: Admitted, version: Version, departed: number | undefined): TableChange {
  const table = displayName(origin);
  if (!previous || !old) return { table, what: 'added' };
  if (version.mode !== 'delta' || departed === undefined) return { table, what: 'rewritten' };
  return {
    table,
    what: 'changed',
    deleted: departed,
    inserted: version.manifest.rows.source - previous.manifest.rows.source + departed,
  };
}

export class NextVersion {
  safeguard!: Safeguard;
  /** Stored tables whose sources are gone. */
  missing: RootTable[] = [];
  private readonly known: KnownTables;
  private readonly followed = new Map<string, Followed & { identity: Identity; isNew: boolean }>();
  private readonly written = new Map<string, { manifest: Manifest; change: TableChange }>();
  private readonly replaced = new Map<string, SealedManifest>();
  private tables: Admitted[] = [];
  private descendants = new Map<number, number[]>();
  /** Those of `missing` that are stored under their new names too. */
  private renamed: RootTable[] = [];
  private snapshot?: string;

  constructor(
    private readonly publication: Publication,
    private readonly request: WriteRequest,
    private readonly choice: TableChoice,
    private readonly writer: RootWriter,
  ) {
    this.known = new KnownTables(writer.base.root, publication.origin);
  }

  /** Call it in the source's snapshot. Undefined for a table that is refused. */
  async settingsOf(
    claimed: ClaimedTable[],
    stored: (Earlier | undefined)[],
    ofScope?: StoredSettings,
  ): Promise<(StoredSettings | undefined)[]> {
    const { publication, request, known } = this;
    const identities = await identifyTables(
      publication.source,
      claimed.map(({ relation }) => relation),
    );
    const isSync = request.command === 'sync';
    const traces = isSync ? await traceLostSettings(publication, this.writer.base, claimed, stored) : [];
    return publication.refusals.checkEach(
      publication.source,
      claimed,
      ({ relation }) => displayName(relation),
      (claim, index) => {
        const identity = identities[index];
        if (!identity) throw changedMeanwhile('source', `${displayName(claim.relation)} was dropped as the run began.`);
        const { previous, listed } = stored[index] ?? {};
        // A manifest that the root does not know yet, as after some dumps, is newer than the root.
        const isNewer = previous && standing(previous, listed) === 'later';
        const inRoot = isSync && !isNewer ? known.settingsSource(claim, identity) : undefined;
        const earlier = inRoot ?? (isSync && previous ? rootTableOf(previous.manifest) : undefined);
        const [inherited, lost] = [earlier?.settings ?? ofScope, traces[index]];
        const followed = followColumns({
          settings: request.settings(
            lost?.settings ? stricter(inherited ?? request.settings(), lost.settings) : inherited,
          ),
          given: request.given,
          earlier,
          isSameTable: known.isSameTable(earlier, identity),
          columns: identity.columns,
        });
        if (lost) refuseWidening(lost, followed.settings, identity.columns, request.given);
        for (const warning of followed.warnings) claim.job.warn(warning);
        this.followed.set(claim.name.name, { ...followed, identity, isNew: !earlier });
        return Promise.resolve(followed.settings);
      },
    );
  }

  /** Settles what has left the source. `record` is the scope's last. */
  async admit(tables: Admitted[], record: SchemaRecord | undefined): Promise<void> {
    const { publication, request, choice } = this;
    const { root, held } = this.writer.base;
    this.tables = tables;
    this.snapshot = await currentSnapshot(publication.source);
    if (request.snapshot !== undefined) await this.refuseOlderSnapshot(this.snapshot);
    this.safeguard = new Safeguard(request, held?.root, this.keepAfter(root), choice.several);

    const names = new Set(tables.map(({ name }) => name.name));
    const identityOf = ({ name }: Admitted): Identity => this.followed.get(name.name)!.identity;
    const renamed = (this.renamed = tables.flatMap((table) => this.known.formerNames(table, identityOf(table))));
    const parents = tables.flatMap((admitted) => (admitted.table.settings.only ? [] : identityOf(admitted).oid));
    this.descendants = await findDescendants(publication.source, parents);
    const gone = await findMissing(publication, choice, root, names, new Set(record?.tables.map(({ name }) => name)));
    this.missing = [...new Set([...gone, ...renamed.filter(({ name, state }) => !names.has(name) && !state)])];
    if (request.command === 'sync') {
      const now = tables.map((admitted) => {
        const { identity, isNew } = this.followed.get(admitted.name.name)!;
        const earlier = [admitted.listed, ...this.known.formerNames(admitted, identity)];
        const before = new Set(earlier.flatMap((table) => table?.identity?.parts ?? []));
        const gained = new Set(this.descendants.get(identity.oid)?.filter((part) => !before.has(part)));
        return { admitted, gained, isNew };
      });
      await refuseSuccessors(
        publication,
        root,
        gone.filter((table) => !table.state && !renamed.includes(table)),
        now,
      );
    }
    for (const table of this.missing) this.tellOfMissing(table, renamed.includes(table));
  }

  noteVersion(admitted: Admitted, version: Version): void {
    const { name, superseded, relation } = admitted;
    const change = changeOf(admitted, version, this.safeguard.departed.get(displayName(relation)));
    this.written.set(name.name, { manifest: version.manifest, change });
    if (superseded) this.replaced.set(name.name, superseded.sealed);
  }

  /** For --drop-missing, by name. */
  async prepareDrops(keepsRows: () => Promise<boolean>): Promise<Map<string, Finishing>> {
    const { target, key, entries } = this.publication;
    const drops = new Map<string, Finishing>();
    for (const { name } of this.request.dropMissing ? this.missing : []) {
      const stored = { schema: this.request.naming.schema, name };
      await claimTable(target, stored);
      const table = await findShape(target, stored);
      const found = await findManifest(target, stored, table, key).catch(unlessReplaced(true));
      const isKept = found && table && missingColumns(table, found.manifest).length === 0 && (await keepsRows());
      if (found) this.replaced.set(name, found.sealed);
      if (table) drops.set(name, byDropping(target, table, isKept ? found.manifest : undefined));
      removeEntriesOf(entries, stored);
    }
    return drops;
  }

  /** Takes the store's lock, and writes the root. */
  async commit(reviseRecord?: (root: Root) => Promise<RecordRevision>): Promise<void> {
    const { publication, writer, replaced, written, safeguard } = this;
    const root = await writer.lock();
    const record = await reviseRecord?.(root);
    const own = record?.records.at(-1);
    if (own && record?.sealed) publication.entries.put(own.name, record.sealed);
    if (own && record?.replaced) replaced.set(own.name, record.replaced);
    const records = (record?.records ?? root.records).map((other) =>
      other === own || written.size === 0
        ? other
        : { ...other, laterTables: [...new Set([...(other.laterTables ?? []), ...written.keys()])] },
    );

    const changes = [...[...written.values()].map(({ change }) => change), ...this.changesOfMissing()];
    const changedDefinitions = record?.sealed !== undefined || undefined;
    const isNew = changes.length > 0 || changedDefinitions === true || record?.hasMovedSequences === true;
    const version = {
      changes,
      changedDefinitions,
      runIds: this.tables.flatMap(({ name, record: run }) => (written.has(name.name) ? run.runId : [])),
      replaced,
      history: safeguard.history,
      isMassDeletion: safeguard.isMassDeletion,
    };
    const keep = this.keepAfter(root);
    // A store with no root gets its first when something is written.
    if (!isNew && !writer.base.found && !writer.base.discrepancy && this.request.keep === undefined) return;
    const revision = { tables: this.tablesAfter(root, isNew), records, keep, version: isNew ? version : undefined };
    publication.log.root = await writer.write(revision, publication.entries);
  }

  private keepAfter({ keep, records }: Root): Keep {
    return this.request.keep ?? keep ?? (this.choice.scope && records.length === 0 ? DEFAULT_KEEP : undefined);
  }

  private changesOfMissing(): TableChange[] {
    const what = this.request.dropMissing ? 'removed' : 'left';
    return this.missing.flatMap(({ source, state }) => (state === what ? [] : { table: displayName(source), what }));
  }

  private tablesAfter(root: Root, isNew: boolean): RootTable[] {
    const tables = new Map(root.tables.map((table) => [table.name, table]));
    for (const { name, previous } of this.tables) {
      const { identity, columns, droppedExclusions } = this.followed.get(name.name)!;
      const manifest = this.written.get(name.name)?.manifest ?? previous!.manifest;
      // An idle sync writes nothing, not even its snapshot.
      const snapshot = isNew ? this.snapshot : tables.get(name.name)?.snapshot;
      const { oid, kind } = identity;
      // A table that is new to the root may have the name of one that was removed, whose manifests must stay behind it.
      const generation = Math.max(manifest.generation ?? 0, tables.get(name.name)?.generation ?? root.counter + 1);
      tables.set(name.name, {
        ...rootTableOf(manifest),
        generation,
        identity: { oid, kind, parts: this.descendants.get(oid) },
        columns,
        droppedExclusions,
        snapshot,
      });
    }
    const { origin } = this.publication;
    for (const table of this.missing) {
      const moved = isOfDatabase(table, origin) ? {} : { source: { ...table.source, ...origin }, identity: undefined };
      if (!this.request.dropMissing) tables.set(table.name, { ...table, ...moved, state: 'left' });
      // Another table may yet take its name, as in a reload that a sync has interrupted.
      else if (withholds(table.settings) && !this.renamed.includes(table))
        tables.set(table.name, { ...table, ...moved, state: 'lost' });
      else tables.delete(table.name);
    }
    return [...tables.values()];
  }

  private tellOfMissing({ name, source, rows, state }: RootTable, isRenamed: boolean): void {
    const { job } = this.publication;
    const { naming, dropMissing } = this.request;
    const [table, target] = [displayName(source), displayName({ schema: naming.schema, name })];
    if (!isRenamed && (dropMissing || !state)) this.safeguard.noteDepartures(job, table, rows, rows);
    (job.report.missing ??= []).push({ table, target, dropped: dropMissing });
    const left = `${table} has left the source`;
    job.warn(
      dropMissing
        ? `${left}, and ${target} is removed with this run.`
        : `${left}, but ${target} is kept. --drop-missing removes it.`,
    );
  }

  /** `run` takes its snapshot before it claims the tables, so a later sync may have stored them in between. */
  private async refuseOlderSnapshot(snapshot: string): Promise<void> {
    const { job, origin } = this.publication;
    const later = this.tables.find(
      ({ listed }) => listed?.snapshot && isOfDatabase(listed, origin) && isBehind(snapshot, listed.snapshot),
    );
    if (!later) return;
    // If even a new snapshot is behind, the source has been restored to an earlier time.
    if (isBehind(await job.transaction('source', currentSnapshot), later.listed!.snapshot!)) return;
    throw changedMeanwhile(
      'target',
      `A sync has stored ${displayName(later.relation)} as it was after this run's snapshot.`,
    );
  }
}
