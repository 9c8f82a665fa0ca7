// The work that runs have committed at the provider and not yet published.
import { isStoredAlike } from '../../../core/format/manifest/as-stored.js';
import { isUnreadable, messageOf } from '../../../core/errors.js';
import { manifestSchema } from '../../../core/format/manifest/manifest-schema.js';
import type { OpenedManifest } from '../../../core/format/manifest/manifest.js';
import { seal, unseal } from '../../../core/format/manifest/sealing.js';
import type { Session } from '../../../db/postgres/session.js';
import { displayName, type TableName } from '../../../db/postgres/sql.js';
import { refreshNames } from '../../../db/postgres/transaction.js';
import { StoreEntries } from '../../../db/provider/entries.js';
import { readManifest, readManifests } from '../../../db/provider/manifest-store.js';
import {
  claimStaged,
  discardStaged,
  isStagedFor,
  listStaged,
  newStagedName,
  stagedSince,
} from '../../../db/provider/staged-tables.js';
import { cellNames, loadStoredRows } from '../../../db/provider/stored-rows.js';
import { createStoredTable } from '../../../db/provider/stored-table.js';
import { hasStoredColumns } from '../../../db/source/open-table.js';
import { storedBytes } from '../../plan/stored-columns.js';
import { sameOrigin } from '../earlier-version.js';
import { type Admitted, nextGeneration, type Publication, type StagedTable } from '../site.js';

const MiB = 2 ** 20;
const EXPIRY_MS = 7 * 86_400_000;

/** A part is the most that a run loses when it is cut off. */
const partBytesOf = (tableBytes: number): number => Math.min(256 * MiB, Math.max(8 * MiB, tableBytes / 16));

export class StagingArea {
  private session?: Session;
  private readonly used: TableName[] = [];

  private constructor(
    private readonly publication: Publication,
    private readonly found: TableName[],
  ) {}

  static async open(publication: Publication, schema: string): Promise<StagingArea> {
    return new StagingArea(publication, await listStaged(publication.target, schema));
  }

  /** What an earlier run has staged for this very write, with its note. */
  async find(admitted: Admitted): Promise<{ staged: StagedTable; note: OpenedManifest } | undefined> {
    const { target } = this.publication;
    const name = this.found.findLast((staged) => isStagedFor(staged, admitted.name) && !this.hasExpired(staged));
    const note = name && (await claimStaged(target, name)) && (await this.readNote(name));
    if (!note) return undefined;
    const { settings, source, generation, target: stored, rows } = note.manifest;
    // The generation keeps a note from being served again once its rows, and so its data key, have been published.
    const isSameWrite =
      stored.name === admitted.name.name &&
      generation === nextGeneration(admitted) &&
      sameOrigin(source, admitted.origin);
    const isSameTable =
      hasStoredColumns(admitted.table, note.manifest) && isStoredAlike(admitted.table.settings, settings);
    if (!isSameWrite || !isSameTable || rows.source === 0) return undefined;
    return { staged: this.stagedAs(name, partBytesOf(storedBytes(note.manifest, rows.source)), true), note };
  }

  /** It is made with its first part. */
  async begin(table: TableName, bytes: number): Promise<StagedTable> {
    const name = newStagedName(table, new Date());
    await claimStaged(this.publication.target, name);
    return this.stagedAs(name, partBytesOf(bytes), false);
  }

  /** Call it after the commit. It drops what has been published, replaced or abandoned. No fault in it fails the run. */
  async clear(stored: TableName[]): Promise<void> {
    const { job } = this.publication;
    const all = [...new Map([...this.found, ...this.used].map((staged) => [staged.name, staged])).values()];
    if (all.length === 0) return;
    const sweep = async (session: Session): Promise<void> => {
      const { schema } = all[0]!;
      const left = await listStaged(session, schema);
      const notes = await readManifests(
        session,
        schema,
        left.map(({ name }) => name),
      );
      for (const staged of left) {
        const isOver = !notes.has(staged.name) || stored.some((table) => isStagedFor(staged, table));
        if (isOver || this.hasExpired(staged)) await discardStaged(session, staged);
      }
    };
    await job.transaction('target', sweep).catch((error: unknown) => {
      job.warn(`The run succeeded, but its staged rows are left for the next one to remove. ${messageOf(error)}`);
    });
  }

  private hasExpired(staged: TableName): boolean {
    return !(Date.now() - stagedSince(staged) < EXPIRY_MS);
  }

  /** A note is sealed under its staged table's name, so it can never pass for a stored table's manifest. */
  private async readNote(name: TableName): Promise<OpenedManifest | undefined> {
    const { target, key } = this.publication;
    const sealed = await readManifest(target, name);
    try {
      const opened = sealed && unseal(sealed, name, key, displayName(name));
      return opened && { manifest: manifestSchema.parse(opened.content), dataKey: opened.dataKey };
    } catch (error) {
      if (isUnreadable(error)) return undefined;
      throw error;
    }
  }

  private stagedAs(name: TableName, partBytes: number, exists: boolean): StagedTable {
    this.used.push(name);
    return { name, load: (rows, note) => this.load(name, partBytes, exists, rows, note) };
  }

  private async load(
    name: TableName,
    partBytes: number,
    exists: boolean,
    rows: AsyncIterable<Uint8Array>,
    noteOf: () => OpenedManifest,
  ): Promise<number> {
    const { job, key, target } = this.publication;
    const session = (this.session ??= await job.connect('target'));
    const names = cellNames(noteOf().manifest);
    const chunks = rows[Symbol.asyncIterator]();
    const state = { isDone: false };
    // No chunk is asked for before the last is in its part, so the note counts exactly the rows that are committed.
    async function* part(): AsyncGenerator<Uint8Array> {
      for (let bytes = 0; bytes < partBytes;) {
        const next = await chunks.next();
        if (next.done) return void (state.isDone = true);
        bytes += next.value.length;
        yield next.value;
      }
    }

    let taken = 0;
    for (let isFirst = !exists; !state.isDone; isFirst = false) {
      await job.begin(session, 'write');
      if (isFirst) await createStoredTable(session, name, names);
      taken += await loadStoredRows(session, name, names, part(), isFirst);
      const { manifest, dataKey } = noteOf();
      const entries = new StoreEntries(session, name.schema);
      entries.put(name.name, seal({ content: manifest, dataKey }, { runId: manifest.runId }, name, key));
      await entries.flush();
      await session.commit();
    }
    await refreshNames(target);
    return taken;
  }
}
