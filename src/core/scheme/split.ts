import { crowdFor } from './settings.js';

/** How one group is split and scaled. */
export interface Split {
  /** Classes from this place on are split. */
  point: number;
  /** How often each of the group's ciphertexts occurs. */
  frequency: number;
  fakePieces: number;
  /** Scaling copies and the rows of fake pieces. */
  addedRows: number;
}

export function pieceCount(size: number, isSplit: boolean, factor: number): number {
  return isSplit ? Math.min(factor, size) : 1;
}

/**
 * Step 2.2: the split point that adds the fewest rows to a group whose class sizes are given from the smallest up.
 * Of equally cheap points, the one that splits most wins, as it shows smaller frequencies.
 */
export function bestSplit(sizes: readonly number[], factor: number, alpha: number): Split {
  const largest = sizes.at(-1)!;
  const rows = sizes.reduce((sum, size) => sum + size, 0);
  let best: Split | undefined;
  let splitPieces = 0;
  for (let point = sizes.length; point >= 0; point--) {
    const splitsAny = point < sizes.length;
    if (splitsAny) splitPieces += pieceCount(sizes[point]!, true, factor);
    const frequency = Math.max(2, sizes[point - 1] ?? 0, splitsAny ? Math.ceil(largest / factor) : 0);
    const realPieces = point + splitPieces;
    const fakePieces = Math.max(0, crowdFor(pieceCount(largest, splitsAny, factor), alpha) - realPieces);
    const addedRows = (realPieces + fakePieces) * frequency - rows;
    if (!best || addedRows <= best.addedRows) best = { point, frequency, fakePieces, addedRows };
  }
  return best!;
}
