import { crowdFor } from './settings.js';

/** Step 4: the pairs of rows for each of `setCount` witness sets. It is k where `room` allows, and never below one. */
export function pairsPerWitness(setCount: number, room: number, alpha: number): number {
  return Math.max(1, Math.min(crowdFor(1, alpha), Math.floor(room / (2 * Math.max(1, setCount)))));
}

/** The pairs of a stored table, by the witness set that they show. */
export interface WitnessPairs<Key> {
  set: Key;
  /** Row numbers, two to a pair. */
  rows: number[];
}

/**
 * Step 4 for a table that has changed: which stored pairs stay, which rows go, and which sets need a pair.
 * A new set gets one pair, so that a small change stays a small write.
 */
export function reviseWitnesses<Key>(
  stored: WitnessPairs<Key>[],
  sets: Key[],
  budget: number,
): { kept: WitnessPairs<Key>[]; dropped: number[]; missing: Key[] } {
  const wanted = new Set(sets);
  const kept: WitnessPairs<Key>[] = [];
  const dropped: number[] = [];
  let spareRows = budget;
  for (const { set, rows } of stored) {
    const keptRows = wanted.delete(set) ? Math.min(rows.length, 2 + 2 * Math.floor(spareRows / 2)) : 0;
    if (keptRows > 0) {
      kept.push({ set, rows: rows.slice(0, keptRows) });
      spareRows -= keptRows - 2;
    }
    dropped.push(...rows.slice(keptRows));
  }
  return { kept, dropped, missing: [...wanted] };
}
