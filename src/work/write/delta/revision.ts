// What a delta does about the FDs: it revises the witness pairs, or under --revise-fds leaves them for a later sync.
import { fromHex, toHex } from '../../../core/fds/column-set.js';
import type { Profile } from '../../../core/fds/profile.js';
import type { StoredColumn } from '../../../core/format/manifest/layout-schema.js';
import type { Manifest } from '../../../core/format/manifest/manifest-schema.js';
import type { StoredSettings } from '../../../core/format/manifest/settings-schema.js';
import { PlanBuilder } from '../../../core/scheme/plan-builder.js';
import type { Plan } from '../../../core/scheme/plan.js';
import { budgetFor } from '../../../core/scheme/settings.js';
import { pairsPerWitness, reviseWitnesses, type WitnessPairs } from '../../../core/scheme/witnesses.js';
import type { SourceNow } from './read-changes.js';

/** A manifest without `fdsAsOf` had exact FDs when it was written. */
const revisedAt = ({ fdsAsOf, createdAt }: Manifest): string => fdsAsOf ?? createdAt;

/** A clock that has gone back makes it due. So do fewer than two rows, which have no FDs that more rows could share. */
export function isRevisionDue({ reviseFds = 0 }: StoredSettings, manifest: Manifest): boolean {
  const seconds = (Date.now() - Date.parse(revisedAt(manifest))) / 1000;
  return seconds < 0 || seconds >= reviseFds || manifest.rows.source < 2;
}

/** What a manifest says of its FDs after a delta that has changed rows, and has not revised them. */
export function deferredFacts(old: Manifest): Pick<Manifest, 'fdsAsOf' | 'unrevisedFrom'> {
  return { fdsAsOf: revisedAt(old), unrevisedFrom: old.unrevisedFrom ?? old.rows.nextNumber };
}

/** The number from which rows have cells of their own in some constant column. A revision sends them again. */
export function firstOutsideConstants({ columns }: Manifest): number {
  return Math.min(...columns.map(({ constant }) => constant?.until ?? Infinity));
}

/**
 * The columns of a delta's manifest, given what the scan shows of them. Between revisions a constant column may get another
 * value. Every later row then has a cell of its own there, whatever it holds, so the provider cannot tell which rows differ.
 */
export function columnsAfter(old: Manifest, found: StoredColumn[], now: SourceNow, revises: boolean): StoredColumn[] {
  const { rowCount } = now.scan.spool;
  return found.map((column, index) => {
    const { padding, constant, tailed, notNull, sequence } = old.columns[index]!;
    const varies = rowCount > 0 && column.constant?.value !== constant?.value;
    const until = revises ? undefined : (constant?.until ?? (varies ? old.rows.nextNumber : undefined));
    // The rows that were not read may hold a NULL.
    const isDoubtful = rowCount < now.fingerprint.rows && column.notNull && !notNull;
    return {
      ...column,
      ...(isDoubtful && { notNull, sequence }),
      padding,
      tailed,
      constant: constant && { ...constant, until },
    };
  });
}

export interface WitnessChange {
  kept: WitnessPairs<string>[];
  /** Row numbers. */
  dropped: number[];
  /** The pairs to add. */
  plan: Plan;
}

export function leaveWitnesses({ witnessPairs = [] }: Manifest): WitnessChange {
  return { kept: witnessPairs, dropped: [], plan: new PlanBuilder().build() };
}

/** A partial version has no pairs, and gets as many as a whole one would. */
export function changeWitnesses(old: Manifest, profile: Profile, rowCount: number): WitnessChange {
  const sets = profile.witnessSets().map(toHex);
  const budget = budgetFor(old.settings, rowCount);
  const { kept, dropped, missing } = reviseWitnesses(old.witnessPairs ?? [], sets, budget);
  const pairs = old.partial ? pairsPerWitness(sets.length, budget, old.settings.alpha) : 1;
  const builder = new PlanBuilder();
  for (const set of missing) builder.addWitness(fromHex(set), profile.constants(), pairs);
  return { kept, dropped, plan: builder.build() };
}
