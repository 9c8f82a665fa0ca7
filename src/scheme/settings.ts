export interface SchemeSettings {
  /** The best chance that guessing by frequency may have. */
  alpha: number;
  /** Into how many pieces a large class is split. With `all`, no class is kept. */
  split: number | 'all';
  /** Added rows as a percentage of the source's rows, or no bound. */
  maxOverhead: number | 'none';
}

const SMALLEST_BUDGET = 1000;

/** The fewest ciphertexts among which one plaintext may own `pieces`. For one piece, it is the paper's k. */
export function crowdFor(pieces: number, alpha: number): number {
  // 3 / 0.1 is a hair over 30 in floating point.
  return Math.ceil(pieces / alpha - 1e-9);
}

export function budgetFor({ maxOverhead }: SchemeSettings, rowCount: number): number {
  if (maxOverhead === 'none') return Infinity;
  return maxOverhead === 0 ? 0 : Math.max(SMALLEST_BUDGET, Math.floor((rowCount * maxOverhead) / 100));
}
