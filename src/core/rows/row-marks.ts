/** A set of rows, by their positions from 1, in a bit each. */
export class RowMarks {
  private readonly words: Int32Array;

  constructor(rowCount: number, positions: Int32Array = new Int32Array()) {
    this.words = new Int32Array((rowCount >>> 5) + 1);
    for (let at = 0; at < positions.length; at++) this.add(positions[at]!);
  }

  has(position: number): boolean {
    return (this.words[position >>> 5]! & (1 << position)) !== 0;
  }

  add(position: number): void {
    this.words[position >>> 5]! |= 1 << position;
  }

  /** The indexes of those `positions` that are marked. */
  placesIn(positions: Int32Array): Int32Array {
    const places = new Int32Array(positions.length);
    let count = 0;
    for (let at = 0; at < positions.length; at++) if (this.has(positions[at]!)) places[count++] = at;
    return places.subarray(0, count);
  }

  merge({ words }: RowMarks): void {
    for (let at = 0; at < words.length; at++) this.words[at]! |= words[at]!;
  }
}
