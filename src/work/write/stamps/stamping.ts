import { keepsNoGroups, type OpenedManifest } from '../../../core/format/manifest/manifest.js';
import type { RowBatch } from '../../../core/rows/row-batch.js';
import type { EngineSettings } from '../../../db/job/settings.js';
import type { NumberedRows } from '../../../db/ledger/block-digests.js';
import {
  forgetStamps,
  markIdle,
  readStamps,
  type SavedStamps,
  saveStamps,
  type StoredAt,
} from '../../../db/ledger/stamps.js';
import type { Session } from '../../../db/postgres/session.js';
import {
  type Heap,
  heapsOf,
  readingBlocks,
  rowsInBlocks,
  stampBlocks,
  type Stamps,
  stampTable,
} from '../../../db/source/stamps/take-stamps.js';
import { unstable } from '../../plan/profile-source.js';
import { type Scan, scanTable } from '../../plan/scan.js';
import type { Run } from '../publication.js';
import {
  type BlockList,
  blocksNotIn,
  type NumberedDigests,
  placesOf,
  recallBlocks,
  rowCountOf,
  sealBlocks,
} from './block-map.js';
import { ScannedRows } from './scanned-rows.js';
import { openStamps, sealStamps } from './sealed-stamps.js';

/** The rows of the blocks whose stamps have changed. */
export interface ChangedBlocks {
  scan: Scan;
  /** The stored rows that stood for those blocks. */
  before: NumberedDigests;
}

type Take = (batch: RowBatch) => void;

/** Only a delta that leaves the FDs for later can do with some of the rows, and only the ledger has room for the block map. */
function usesBlockMap({ settings, log, previous }: Run): boolean {
  const maxLhs = typeof settings.maxLhs === 'number' ? settings.maxLhs : previous?.manifest.maxLhs;
  return !!settings.reviseFds && log.isKept && keepsNoGroups({ settings, maxLhs });
}

/** One table's stamps over one run: it takes them, reads the rows that they call for, and keeps them for the next run. */
export class Stamping {
  /** The rows of the last scan, if it went block by block. */
  rows?: ScannedRows;
  /** Absent once stamps are known not to vouch for the table. */
  private heaps?: Heap[];
  private byBlock: boolean;
  private taken?: Stamps;
  private saved?: SavedStamps & Stamps;
  private scanned?: { lists: BlockList[]; gone?: BlockList[] };
  /** The rows of a scan whose stamp is yet to be taken. */
  private unstampedRows?: number;

  /** With `readsPlainly`, the rows are read in a way that owes nothing to the stamps. */
  constructor(
    private readonly run: Run,
    readsPlainly = false,
  ) {
    this.heaps = run.inPlace ? undefined : heapsOf(run.table.source, run.table.family);
    this.byBlock = !readsPlainly && usesBlockMap(run);
  }

  /** For the manifest, once the rows have been read and `catchUp` has run. */
  get stamp(): string | undefined {
    return this.heaps && this.taken?.table;
  }

  /** Whether the stamps prove that the source has exactly the stored version's rows. */
  async isUnchanged(stored: OpenedManifest): Promise<boolean> {
    if (!this.heaps) return false;
    const isSame = (): boolean => this.stamp === stored.manifest.stamp || this.stamp === this.saved?.table;
    if (this.byBlock) await this.recall(stored);
    // The table's stamp costs less than its blocks', and is wasted on a table that changes between any two syncs.
    const isBusy = this.saved?.blocks !== undefined && !this.saved.wasIdle;
    await this.take(this.heaps, isBusy);
    if (!isSame() && !this.byBlock) await this.recall(stored);
    if (!isSame()) return false;
    const { stampsId } = this.saved ?? {};
    if (isBusy) await this.inLedger((ledger) => markIdle(ledger, stampsId!));
    return true;
  }

  /** Call it after `isUnchanged`. Undefined if the block map is missing or in doubt. */
  async scanChanged(stored: OpenedManifest, engine: EngineSettings, take: Take): Promise<ChangedBlocks | undefined> {
    const { heaps, saved } = this;
    if (!heaps || !saved?.blocks || saved.rows !== stored.manifest.rows.source) return undefined;
    const { blocks } = await this.take(heaps, true);
    if (!blocks) return undefined;
    const gone = blocksNotIn(saved.blocks, blocks);
    const before = await this.inLedger((ledger) => recallBlocks(ledger, saved.stampsId, stored.dataKey, gone));
    if (!before) return undefined;
    const lists = blocksNotIn(blocks, saved.blocks);
    const scan = await this.scanBlocks(heaps, lists, engine, take);
    this.scanned = { lists, gone };
    this.rows = new ScannedRows(scan.spool.rowCount, placesOf(lists, blocks));
    return this.heaps && { scan, before };
  }

  async scanAll(engine: EngineSettings, take?: Take): Promise<Scan> {
    const { job, table } = this.run;
    const { heaps } = this;
    this.scanned = this.rows = undefined;
    if (!this.taken && !this.byBlock && table.source.where === undefined) {
      const scan = await scanTable(job, table, engine, take);
      this.unstampedRows = scan.spool.rowCount;
      return scan;
    }
    const taken = heaps && (await this.take(heaps, this.byBlock));
    // The blocks were found in the catalog, so a query on the table itself must bear them out.
    if (heaps && taken?.blocks && (await stampTable(table.source, heaps)).table === taken.table) {
      const lists = blocksNotIn(taken.blocks, []);
      const scan = await this.scanBlocks(heaps, lists, engine, take);
      this.scanned = { lists };
      this.rows = new ScannedRows(scan.spool.rowCount);
      return scan;
    }
    if (taken?.blocks) this.heaps = undefined;
    const scan = await scanTable(job, table, engine, take);
    await this.confirm(scan.spool.rowCount === taken?.rows);
    return scan;
  }

  /** Takes the stamp if `scanAll` has left it for later, so that the server can work on it while the agent profiles. */
  async catchUp(): Promise<void> {
    const { heaps, unstampedRows } = this;
    this.unstampedRows = undefined;
    if (!heaps || unstampedRows === undefined) return;
    this.taken = await stampTable(this.run.table.source, heaps);
    await this.confirm(unstampedRows === this.taken.rows);
  }

  /** Sees the rows that the run stores. */
  readonly note = (rows: NumberedRows): void => this.rows?.note(rows);

  /**
   * Keeps what the manifest of `version` does not hold. The ledger commits before the provider does: if the run then
   * fails, the stamps name a run that is not stored, and the next sync compares every row.
   */
  async save(version: OpenedManifest, wasIdle = false): Promise<void> {
    const { run, taken, scanned, rows, saved, place } = this;
    const { manifest, dataKey } = version;
    if (!run.log.isKept) return;
    const isMapped = scanned && rows?.isComplete && keepsNoGroups(manifest);
    if (this.heaps && taken && (isMapped || taken.table !== manifest.stamp)) {
      const stamps = {
        runId: manifest.runId,
        sealed: sealStamps(version, isMapped ? taken : { ...taken, blocks: undefined }),
        wasIdle,
        base: isMapped && scanned.gone ? { stampsId: saved!.stampsId, gone: scanned.gone } : undefined,
        added: isMapped ? sealBlocks(dataKey, scanned.lists, rows.numbered) : [],
      };
      await run.job.step('commit', undefined, () => this.inLedger((ledger) => saveStamps(ledger, place, stamps)));
    } else if (!wasIdle && run.previous?.manifest.settings.reviseFds)
      await this.inLedger((ledger) => forgetStamps(ledger, place));
  }

  private get place(): StoredAt {
    const { target, name, previous } = this.run;
    return { ...name, address: target.address, runId: previous?.manifest.runId };
  }

  private inLedger<T>(work: (ledger: Session) => Promise<T>): Promise<T> {
    return this.run.job.transaction('ledger', work);
  }

  private async recall(stored: OpenedManifest): Promise<void> {
    if (!this.run.log.isKept) return;
    const saved = await this.inLedger((ledger) => readStamps(ledger, stored.manifest.runId));
    const stamps = saved && openStamps(stored, saved.sealed);
    this.saved = stamps && { ...saved, ...stamps };
  }

  /** Each kind is taken once, since the snapshot stays the same. */
  private take(heaps: Heap[], byBlock: boolean): Promise<Stamps> {
    const { job, table } = this.run;
    return job.step('read', undefined, async () => {
      if (byBlock && this.byBlock && !this.taken?.blocks) {
        const stamps = await stampBlocks(table.source, heaps);
        this.byBlock = stamps !== undefined;
        this.taken = stamps ?? this.taken;
      }
      return (this.taken ??= await stampTable(table.source, heaps));
    });
  }

  private async scanBlocks(heaps: Heap[], lists: BlockList[], engine: EngineSettings, take?: Take): Promise<Scan> {
    const { job, table } = this.run;
    const byFooting = new Map(heaps.map((heap) => [heap.footing, heap]));
    const readFrom = lists.map(({ stamps, blocks }) =>
      rowsInBlocks(table.source, byFooting.get(stamps.footing)!, blocks),
    );
    const source = { ...table.source, readFrom, estimatedRows: rowCountOf(lists) };
    const scan = await readingBlocks(source, () => scanTable(job, { ...table, source }, engine, take));
    const isAll = scan.spool.rowCount === source.estimatedRows;
    if (!isAll && source.where === undefined) throw unstable(source);
    await this.confirm(isAll);
    return scan;
  }

  /** Stamps count only if they describe the rows that were read, which a condition on the clock or on chance can prevent. */
  private async confirm(hasSameCount: boolean): Promise<void> {
    const { source } = this.run.table;
    if (!hasSameCount) this.heaps = undefined;
    if (!this.heaps || source.where === undefined) return;
    if ((await stampTable(source, this.heaps)).table !== this.taken?.table) this.heaps = undefined;
  }
}
