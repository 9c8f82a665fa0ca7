// A store's root, and how it stands against the ledger. Every reader and writer begins here.
import { hasCode } from '../../../core/errors.js';
import type { MasterKey } from '../../../core/format/manifest/master-key.js';
import { hashOfRoot, openRoot, type Root, rootName } from '../../../core/format/manifest/root.js';
import type { SealedManifest } from '../../../core/format/manifest/sealing.js';
import type { Job } from '../../../db/job/job.js';
import { consultLedger } from '../../../db/ledger/consult.js';
import { type Pin, readPins } from '../../../db/ledger/pins.js';
import type { Session } from '../../../db/postgres/session.js';
import { readManifest } from '../../../db/provider/manifest-store.js';

export interface StorePlace {
  schema: string;
  key: MasterKey;
}

export interface FoundRoot {
  root: Root;
  sealed: SealedManifest;
}

/** The provider's root is not the one that the ledger knows. */
export interface Discrepancy {
  kind: 'missing' | 'earlier' | 'foreign';
  pin: Pin;
  /** The ledger's copy, unless the key has been rotated away. */
  pinned?: FoundRoot;
}

export interface StoreState {
  /** The provider's. */
  found?: FoundRoot;
  discrepancy?: Discrepancy;
  /** Whether the ledger knows the store, and so would show a rollback. */
  isPinned: boolean;
}

/** Ask before the root is read: a sync that commits in between is then no rollback. Undefined if there is no ledger to ask. */
export function askForPins(job: Job, { schema, key }: StorePlace): Promise<Pin[] | undefined> {
  return consultLedger(job, (ledger) => readPins(ledger, schema, key.id));
}

export function readSealedRoot(session: Session, { schema, key }: StorePlace): Promise<SealedManifest | undefined> {
  return readManifest(session, { schema, name: rootName(key) });
}

const descendsFrom = ({ formerIds = [] }: Root, storeId: string): boolean => formerIds.includes(storeId);

function follows({ root, sealed }: FoundRoot, pin: Pin): boolean {
  if (root.storeId !== pin.storeId) return descendsFrom(root, pin.storeId) && root.counter > pin.counter;
  if (root.counter === pin.counter) return hashOfRoot(sealed) === pin.hash;
  // A run that kept no ledger, or died after its commit, leaves the pin behind.
  return root.counter === pin.counter + 1 ? root.parent === pin.hash : root.counter > pin.counter;
}

/** With `despiteDamage`, a root that does not open counts as missing. */
export function judgeRoot(
  sealed: SealedManifest | undefined,
  address: string,
  { schema, key }: StorePlace,
  pins: Pin[] = [],
  despiteDamage = false,
): StoreState {
  const open = (entry: SealedManifest): FoundRoot => ({ root: openRoot(entry, schema, key), sealed: entry });
  const differs = (kind: Discrepancy['kind'], pin: Pin): Discrepancy => ({
    kind,
    pin,
    pinned: pin.sealed && open(pin.sealed),
  });
  let found: FoundRoot | undefined;
  try {
    found = sealed && open(sealed);
  } catch (error) {
    if (!despiteDamage || !hasCode(error, 'TAMPERED')) throw error;
  }

  const here = pins.find((pin) => pin.address === address);
  const storeIds = [found?.root.storeId, here?.storeId];
  const known = pins.filter(({ storeId }) => storeIds.includes(storeId)).sort((a, b) => b.counter - a.counter);
  if (!found) {
    const pin = known[0]?.sealed && known[0];
    return { discrepancy: pin && differs('missing', pin), isPinned: pin !== undefined };
  }
  const { root } = found;
  // A pin elsewhere that has forked from this store is of a copy that went its own way, unless no pin has this id any more.
  const isOfLine = ({ storeId, sealed: copy }: Pin): boolean =>
    storeId === root.storeId || (copy !== undefined && descendsFrom(open(copy).root, root.storeId));
  const binding =
    known.length > 0 ? known.filter((pin) => pin === here || !descendsFrom(root, pin.storeId)) : pins.filter(isOfLine);
  const later = binding.find((pin) => !follows(found, pin));
  return {
    found,
    discrepancy: later && differs(isOfLine(later) ? 'earlier' : 'foreign', later),
    isPinned: binding.length > 0,
  };
}

export function describeDiscrepancy({ found, discrepancy }: StoreState, schema: string): string {
  const { kind, pin, pinned } = discrepancy!;
  const store = `the store "${schema}"`;
  if (!pinned) return `The provider serves ${store} as it was before its key was rotated.`;
  if (kind === 'missing')
    return `The provider has lost the root of ${store}, of which the ledger records version ${pin.version}.`;
  if (kind === 'foreign')
    return `The provider serves another store as "${schema}" than the one that the ledger records.`;
  return `The provider serves version ${found!.root.version} of ${store}, but the ledger records a later commit, of version ${pin.version} (${pinned.root.at}).`;
}

export const ROLLBACK_UNCHECKED =
  'Rollback went unchecked: no ledger that knows this store was at hand, so an older version would pass for the latest.';
