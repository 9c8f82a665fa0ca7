import type { CellLog } from './cell-log.js';
import { FrequencyGame, type FrequencyResult } from './frequency-game.js';
import { PatternGame, type PatternResult } from './pattern-game.js';

export interface Played extends FrequencyResult {
  byPattern: PatternResult;
}

/** Plays both games on each column. `advance` is told of the cells that have been gone through. */
export async function playGames(
  cells: CellLog,
  bound: number,
  advance: (cells: number) => Promise<void>,
): Promise<Played[]> {
  const { columnCount, rowCount } = cells;
  const patterns = new PatternGame(columnCount, rowCount);
  const playColumn = async (column: number): Promise<FrequencyResult> => {
    const frequencies = new FrequencyGame(rowCount);
    try {
      for (const part of cells.ciphertexts(column)) {
        frequencies.add(part);
        patterns.add(column, part);
        await advance(part.rows.items.length);
      }
      return frequencies.finish();
    } finally {
      frequencies.close();
    }
  };
  try {
    const byFrequency: FrequencyResult[] = [];
    for (let column = 0; column < columnCount; column++) byFrequency.push(await playColumn(column));
    return patterns.finish(bound).map((byPattern, column) => ({ ...byFrequency[column]!, byPattern }));
  } finally {
    patterns.close();
  }
}
