// The root that a writer builds on. Where the provider and the ledger disagree, it is the newer of the two.
import { outdated } from '../../../core/errors.js';
import type { Root } from '../../../core/format/manifest/root.js';
import type { SealedManifest } from '../../../core/format/manifest/sealing.js';
import type { Session } from '../../../db/postgres/session.js';
import { describeDiscrepancy, type StorePlace, type StoreState } from '../../read/root/store-state.js';
import { surveyStore } from '../../read/root/survey.js';

export interface Base extends StoreState {
  /** What the store should hold. */
  root: Root;
  /** The version that the provider does hold, which can be kept when it is replaced. A store with no root has it unsealed. */
  held?: { root: Root; sealed?: SealedManifest };
  warning?: string;
}

export interface Tolerance {
  /** Give up whatever the provider lacks, as --replace asks. */
  replace: boolean;
  /** Give it up if the provider has nothing at all: `encrypt` then begins the store anew. */
  mayBeginAnew: boolean;
  /** Take a root that does not open for one that is missing. */
  despiteDamage: boolean;
}

export const AS_FOUND: Tolerance = { replace: false, mayBeginAnew: false, despiteDamage: false };

/** What `pinned` has and `held` lacks is marked lost. Its settings stay, so that no later sync sends more than was meant. */
function withLosses(pinned: Root, held: Root): Pick<Root, 'tables' | 'records'> {
  const heldTables = new Map(held.tables.map((table) => [table.name, table]));
  const runs = new Set(held.records.map(({ runId }) => runId));
  const names = new Set([...pinned.tables, ...pinned.records].map(({ name }) => name));
  const isNew = ({ name }: { name: string }): boolean => !names.has(name);
  return {
    tables: [
      ...pinned.tables.map((table) => {
        const other = heldTables.get(table.name);
        if (other?.runId === table.runId) return table;
        // The provider's other version of it may be the only copy, so it stays readable by its name.
        return other
          ? {
              ...table,
              runId: other.runId,
              generation: Math.max(table.generation, other.generation),
              state: 'left' as const,
            }
          : { ...table, state: 'lost' as const };
      }),
      ...held.tables.filter(isNew),
    ],
    records: [
      ...pinned.records.map((record) => (runs.has(record.runId) ? record : { ...record, isLost: true })),
      ...held.records.filter(isNew),
    ],
  };
}

/** A rollback brings back the tables that have been removed since. Listed as left, they can be removed again. */
function withReturned(pinned: Root, held: Root): Root['tables'] {
  const tables = new Map(pinned.tables.map((table) => [table.name, table]));
  for (const table of held.tables) {
    const known = tables.get(table.name);
    if (table.state !== 'lost' && (!known || known.state === 'lost'))
      tables.set(table.name, { ...table, ...known, runId: table.runId, state: 'left' });
  }
  return [...tables.values()];
}

export async function chooseBase(
  session: Session,
  place: StorePlace,
  state: StoreState,
  tolerance: Tolerance,
): Promise<Base> {
  const { found, discrepancy } = state;
  const actual = found?.root ?? (await surveyStore(session, place.schema, place.key, true));
  if (!discrepancy)
    return { ...state, root: actual, held: actual.version > 0 ? (found ?? { root: actual }) : undefined };

  const problem = describeDiscrepancy(state, place.schema);
  const { kind, pin, pinned } = discrepancy;
  if (!pinned && !tolerance.replace)
    throw outdated(problem, 'If it was restored from a backup, run rotate-key again, with --no-ledger.');
  if (kind === 'foreign' && !tolerance.replace)
    throw outdated(problem, 'Check --target and the key. To go on from what the provider has, give --replace.');

  const isEmpty = actual.version === 0;
  const known = pinned?.root ?? actual;
  const givesUp = tolerance.replace || (isEmpty && tolerance.mayBeginAnew);
  const knownRuns = new Set(known.tables.map(({ runId }) => runId));
  // With its root lost, the provider still has the ledger's version, unless it has gone back to before its first root.
  const isBeforeRoots = actual.tables.some(({ generation, runId }) => generation === 0 && !knownRuns.has(runId));
  const held = found ?? (isEmpty ? undefined : isBeforeRoots ? { root: actual } : pinned);
  const root: Root = {
    ...known,
    ...(givesUp ? withLosses(known, actual) : { tables: withReturned(known, actual) }),
    storeId: pin.storeId,
    counter: Math.max(pin.counter, actual.counter),
    version: Math.max(pin.version, actual.version),
    earlier: held?.root.earlier ?? [],
  };
  const warning = givesUp
    ? `${problem} What it lacks is given up, and keeps its settings.`
    : `${problem} The settings are the ledger's, and a table that differs cannot be read until it is synced.`;
  return { ...state, root, held, warning };
}
