// Every commit to a store ends here: under the store's lock, the next root is built on the latest.
import { randomUUID } from 'node:crypto';
import { isStoredAlike } from '../../../core/format/manifest/as-stored.js';
import { changedMeanwhile } from '../../../core/errors.js';
import type { MasterKey } from '../../../core/format/manifest/master-key.js';
import { hashOfRoot, type Root, ROOT, rootName, sealRoot } from '../../../core/format/manifest/root.js';
import type { SealedManifest } from '../../../core/format/manifest/sealing.js';
import type { Job } from '../../../db/job/job.js';
import type { CommittedRoot } from '../../../db/ledger/pins.js';
import { waitForLock } from '../../../db/postgres/advisory-lock.js';
import type { Session } from '../../../db/postgres/session.js';
import type { StoreEntries } from '../../../db/provider/entries.js';
import { eraseBefore, keptName } from '../../../db/provider/history.js';
import { askForPins, judgeRoot, readSealedRoot, type StorePlace } from '../../read/root/store-state.js';
import { type Base, chooseBase, type Tolerance } from './base-root.js';
import { rescueEnd, retained } from './retention.js';

export async function loadBase(job: Job, session: Session, place: StorePlace, tolerance: Tolerance): Promise<Base> {
  const pins = await askForPins(job, place);
  const state = judgeRoot(await readSealedRoot(session, place), session.address, place, pins, tolerance.despiteDamage);
  return chooseBase(session, place, state, tolerance);
}

/** What a commit makes of the root that it builds on. */
export interface Revision extends Partial<Pick<Root, 'tables' | 'records' | 'keep' | 'earlier'>> {
  /** If rows or definitions have changed. */
  version?: Pick<Root, 'changes' | 'changedDefinitions'> & {
    runIds: string[];
    /** By name, the entries that it replaces. */
    replaced: Map<string, SealedManifest>;
    /** Whether all the rows that it deleted went to the history, and whether any did. */
    history: 'all' | 'some' | 'none';
    isMassDeletion: boolean;
  };
  /** To seal the root under. */
  newKey?: MasterKey;
}

export class RootWriter {
  constructor(
    private readonly job: Job,
    private readonly session: Session,
    readonly place: StorePlace,
    private readonly tolerance: Tolerance,
    public base: Base,
  ) {}

  /** `session` is in the `write` transaction that will commit. */
  static async load(job: Job, session: Session, place: StorePlace, tolerance: Tolerance): Promise<RootWriter> {
    return new RootWriter(job, session, place, tolerance, await loadBase(job, session, place, tolerance));
  }

  /** Keeps other commits off the store until this one ends. Runs on other tables may have made a later root by now. */
  async lock(): Promise<Root> {
    const { job, session, place } = this;
    await waitForLock(session, 'root', place.schema);
    const [now, before] = [await readSealedRoot(session, place), this.base.found?.sealed];
    if (before ? now?.runId !== before.runId : now !== undefined) {
      // Only a rotation takes a root away, and this run's tables would stay under the old key.
      if (!now) throw changedMeanwhile('target', `The key of the store "${place.schema}" was rotated during the run.`);
      this.base = await loadBase(job, session, place, this.tolerance);
    }
    return this.base.root;
  }

  /** Call it after `lock`. Returns what the ledger should pin after the commit, and writes nothing if nothing has changed. */
  async write(revision: Revision, entries: StoreEntries): Promise<CommittedRoot | undefined> {
    const { session, place } = this;
    const { root: before, found, discrepancy } = this.base;
    const { version, newKey } = revision;
    const pinOf = (root: Root, sealed: SealedManifest): CommittedRoot => ({
      address: session.address,
      schema: place.schema,
      root,
      sealed,
      runIds: version?.runIds ?? [],
      retiredKeyId: newKey && place.key.id,
    });
    const draft = this.draft(revision, new Date());
    if (!discrepancy && !newKey && isStoredAlike(draft, before)) {
      await entries.flush();
      return found && pinOf(found.root, found.sealed);
    }

    const ids = discrepancy ? { storeId: randomUUID(), formerIds: [...(before.formerIds ?? []), before.storeId] } : {};
    const parent = discrepancy?.pin.hash ?? (found && hashOfRoot(found.sealed));
    const root: Root = { ...draft, ...ids, runId: randomUUID(), counter: before.counter + 1, parent };
    const sealed = sealRoot(root, place.schema, newKey ?? place.key);
    if (newKey) entries.remove([rootName(place.key)]);
    entries.put(rootName(newKey ?? place.key), sealed);
    const leavesNothingBehind = this.keepReplaced(root, revision, entries);
    await entries.flush();

    const [oldest = root] = root.earlier;
    if (!leavesNothingBehind || oldest.version > (before.earlier[0]?.version ?? Infinity))
      await eraseBefore(session, place.schema, newKey ?? place.key, oldest.version);
    return pinOf(root, sealed);
  }

  private draft({ version, newKey, ...given }: Revision, now: Date): Root {
    const { root: before, held, discrepancy } = this.base;
    const root = { ...before, ...given };
    // A rotation seals anew all that is kept, and `forget` erases only what was confirmed, so nothing expires in them.
    if (!version && !discrepancy) return newKey || given.earlier ? root : { ...root, earlier: retained(root, now) };

    const { changes = [], changedDefinitions, isMassDeletion = false, history = 'all' } = version ?? {};
    const keepUntil = isMassDeletion ? rescueEnd(now) : undefined;
    const replaced = held ? [{ version: held.root.version, runId: held.root.runId, at: held.root.at, keepUntil }] : [];
    // A slow clock must not put a version before its parent.
    const at = new Date(Math.max(now.getTime(), Date.parse(before.at) + 1)).toISOString();
    const earlier = retained({ earlier: [...root.earlier, ...replaced], at, keep: root.keep }, now);
    if (earlier.length > 0 && history !== 'all')
      throw changedMeanwhile(
        'target',
        'Another run has made the store keep versions, and this one kept no rows for them.',
      );
    return { ...root, version: before.version + 1, at, changes, changedDefinitions, earlier };
  }

  /** Returns false if the history has rows that no kept version needs. They are erased by their manifests' entries. */
  private keepReplaced(root: Root, { version, newKey }: Revision, entries: StoreEntries): boolean {
    const { root: before, held } = this.base;
    const isKept = root.version > before.version && root.earlier.length > 0;
    if (isKept && held) {
      const key = newKey ?? this.place.key;
      const sealed = (!newKey && held.sealed) || sealRoot(held.root, this.place.schema, key);
      entries.put(keptName(held.root.version, sealed, ROOT), sealed);
    }
    if (!version || (!isKept && version.history === 'none')) return true;
    for (const [name, sealed] of version.replaced) entries.put(keptName(before.version, sealed, name), sealed);
    return isKept || version.replaced.size === 0;
  }
}
