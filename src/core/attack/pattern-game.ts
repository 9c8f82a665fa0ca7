import { indexesByKey, IntList, listAt } from '../rows/int-list.js';
import type { Ciphertexts } from './cell-log.js';
import type { Score } from './frequency-game.js';
import { type Guesses, GuessTally } from './guess-tally.js';
import { JOINED, Labels, LonePieces } from './lone-pieces.js';
import { RecordPiles } from './record-piles.js';
import { refineColours } from './refine-colours.js';

/** One column's repeated ciphertexts. */
export interface PatternResult extends Score {
  patterns: number;
  /** Those whose pattern is guessed at over the bound. */
  exposed: number;
}

/** A repeated ciphertext's record is its plaintext's digest, and then these. */
const [REAL_ROWS, COLUMN, LENGTH, FREQUENCY, ROWS] = [2, 3, 4, 5, 6];

/** Rows and repeated ciphertexts as nodes, with an edge for each cell. */
class Graph {
  private readonly labels = new Labels();
  private readonly nodeLabels = new IntList();
  /** Two nodes for each edge. */
  private readonly ends = new IntList();
  /** By row: its node plus one. */
  private readonly rowNodes: Int32Array;

  constructor(rowCount: number) {
    this.rowNodes = new Int32Array(rowCount);
  }

  addCiphertext(record: Int32Array): number {
    const node = this.addNode(`${record[COLUMN]!} ${record[LENGTH]!}`);
    for (const row of record.subarray(ROWS)) {
      this.ends.push(node);
      this.ends.push((this.rowNodes[row] ||= this.addNode('row') + 1) - 1);
    }
    return node;
  }

  /** By node. */
  colours(): Int32Array {
    const ends = this.ends.toArray();
    const neighbours = indexesByKey(ends, this.nodeLabels.length);
    neighbours.items.forEach((end, at, items) => (items[at] = ends[end ^ 1]!));
    return refineColours(neighbours, this.nodeLabels.toArray());
  }

  private addNode(label: string): number {
    this.nodeLabels.push(this.labels.of(label));
    return this.nodeLabels.length - 1;
  }
}

/**
 * The game against an attacker who reads whole rows. It tells repeated ciphertexts apart by their *pattern*: column,
 * length and frequency, and likewise the other repeated ciphertexts in their rows, to any depth. For each pattern it
 * knows which plaintext is the best answer.
 */
export class PatternGame {
  private readonly repeated = new RecordPiles(1);
  private repeatedCount = 0;
  private readonly pieces: LonePieces;

  constructor(
    private readonly columnCount: number,
    private readonly rowCount: number,
  ) {
    this.pieces = new LonePieces(rowCount);
  }

  /** Takes the table's ciphertexts, column after column. One that all rows hold tells none apart, and is left out. */
  add(column: number, { rows, lengths, realRows, plaintexts }: Ciphertexts): void {
    const record = new IntList();
    for (let index = 0; index < lengths.length; index++) {
      const frequency = rows.starts[index + 1]! - rows.starts[index]!;
      if (frequency === 1 || frequency === this.rowCount) continue;
      const own = listAt(rows, index);
      this.pieces.add(column, lengths[index]!, own);
      record.length = 0;
      record.reserve(ROWS + frequency);
      record.items.set([
        plaintexts[2 * index]!,
        plaintexts[2 * index + 1]!,
        realRows[index]!,
        column,
        lengths[index]!,
        frequency,
      ]);
      record.items.set(own, ROWS);
      this.repeated.add(0, record.toArray());
      this.repeatedCount++;
    }
  }

  /** By column. */
  finish(bound: number): PatternResult[] {
    const { colours, joinedNodes, loneNodes } = this.colourGraph();
    const colourCount = colours.reduce((count, colour) => Math.max(count, colour + 1), 0);
    const columnOf = new Int32Array(colourCount);
    const tally = new GuessTally(colourCount, this.repeatedCount);
    try {
      let joined = 0;
      for (const { record, form } of this.replay()) {
        const node = form === JOINED ? joinedNodes[joined++] : loneNodes.get(this.placeIn(form, record));
        const colour = colours[node!]!;
        columnOf[colour] = record[COLUMN]!;
        tally.add(colour, record[REAL_ROWS]!, record, 0);
      }
      return scoreColumns(tally.finish(), columnOf, this.columnCount, bound);
    } finally {
      tally.close();
    }
  }

  close(): void {
    this.repeated.close();
  }

  /** One lone piece of each form stands for all, so the graph of a table whose rows join no pieces is tiny. */
  private colourGraph(): { colours: Int32Array; joinedNodes: Int32Array; loneNodes: Map<number, number> } {
    const graph = new Graph(this.rowCount);
    const joinedNodes = new IntList();
    const loneNodes = new Map<number, number>();
    const chosenPieces = new Map<number, number>();
    for (const { record, piece, form } of this.replay()) {
      if (form === JOINED) joinedNodes.push(graph.addCiphertext(record));
      else if ((chosenPieces.get(form) ?? piece) === piece) {
        chosenPieces.set(form, piece);
        loneNodes.set(this.placeIn(form, record), graph.addCiphertext(record));
      }
    }
    return { colours: graph.colours(), joinedNodes: joinedNodes.toArray(), loneNodes };
  }

  /** A number for a form and a column. */
  private placeIn(form: number, record: Int32Array): number {
    return form * this.columnCount + record[COLUMN]!;
  }

  private *replay(): Generator<{ record: Int32Array; piece: number; form: number }> {
    for (const words of this.repeated.read(0)) {
      for (let at = 0; at < words.length;) {
        const record = words.subarray(at, (at += ROWS + words[at + FREQUENCY]!));
        const piece = this.pieces.pieceOf(record[ROWS]!);
        yield { record, piece, form: this.pieces.formOf(piece) };
      }
    }
  }
}

function scoreColumns(
  { ciphertexts, mostOwned, mostCells }: Guesses,
  columnOf: Int32Array,
  columnCount: number,
  bound: number,
): PatternResult[] {
  const results = Array.from({ length: columnCount }, () => ({ guess: 0, cells: 0, patterns: 0, exposed: 0 }));
  ciphertexts.forEach((count, colour) => {
    // The other colours are those of rows.
    if (count === 0) return;
    const result = results[columnOf[colour]!]!;
    const share = mostOwned[colour]! / count;
    result.guess = Math.max(result.guess, share);
    result.cells += mostCells[colour]!;
    result.patterns++;
    if (share > bound) result.exposed += count;
  });
  return results;
}
