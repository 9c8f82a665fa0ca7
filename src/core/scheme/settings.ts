export interface SchemeSettings {
  /** The best chance that guessing by frequency may have. */
  alpha: number;
  /** Into how many pieces a large class is split. With `all`, no class is kept. */
  split: number | 'all';
  /** Added rows as a percentage of the source's rows, or no bound. */
  maxOverhead: number | 'none';
}

/** A percentage of a small table leaves no room for groups, so it may add this many rows, or as many as it has. */
const BUDGET_FLOOR = 1000;

/** The fewest ciphertexts among which one plaintext may own `pieces`. For one piece, it is the paper's k. */
export function crowdFor(pieces: number, alpha: number): number {
  // 3 / 0.1 is a hair over 30 in floating point.
  return Math.ceil(pieces / alpha - 1e-9);
}

export function budgetFor({ maxOverhead }: SchemeSettings, rowCount: number): number {
  if (maxOverhead === 'none') return Infinity;
  if (maxOverhead === 0) return 0;
  return Math.max(Math.min(BUDGET_FLOOR, rowCount), Math.floor((rowCount * maxOverhead) / 100));
}
