/** A seeded generator (xorshift128), so that generated tables are the same on every run. Not for secrets. */
export class Random {
  private readonly state: Uint32Array;

  constructor(seed: number) {
    this.state = Uint32Array.of(seed + 1, 0x9e3779b9, 0x7f4a7c15, 0x2545f491);
    for (let round = 0; round < 20; round++) this.next();
  }

  /** A whole number from `low` to `high`, both included. */
  between(low: number, high: number): number {
    return low + Math.floor(this.next() * (high - low + 1));
  }

  pick<T>(items: readonly T[]): T {
    return items[this.between(0, items.length - 1)]!;
  }

  text(alphabet: string, shortest: number, longest: number = shortest): string {
    let text = '';
    for (let left = this.between(shortest, longest); left > 0; left--)
      text += alphabet[this.between(0, alphabet.length - 1)]!;
    return text;
  }

  private next(): number {
    const { state } = this;
    const mixed = state[0]! ^ (state[0]! << 11);
    state[0] = state[1]!;
    state[1] = state[2]!;
    state[2] = state[3]!;
    state[3] = state[3]! ^ (state[3]! >>> 19) ^ mixed ^ (mixed >>> 8);
    return state[3] / 2 ** 32;
  }
}
