/** A growing list of 32-bit integers that stays off the JavaScript heap. */
export class IntList {
  length = 0;
  /** The items, and spare room after them. */
  items: Int32Array;

  constructor(capacity: number = 16) {
    this.items = new Int32Array(capacity);
  }

  push(item: number): void {
    if (this.length === this.items.length) this.grow(this.length + 1);
    this.items[this.length++] = item;
  }

  /** Makes room for `count` more items and returns where they go. Read `items` afterwards. */
  reserve(count: number): number {
    const at = this.length;
    if (at + count > this.items.length) this.grow(at + count);
    this.length += count;
    return at;
  }

  toArray(): Int32Array {
    return this.items.subarray(0, this.length);
  }

  private grow(needed: number): void {
    const larger = new Int32Array(Math.max(needed, 2 * this.items.length));
    larger.set(this.items);
    this.items = larger;
  }
}

/** Lists of integers, end to end: list `i` is `items` from `starts[i]` up to `starts[i + 1]`. */
export interface Lists {
  starts: Int32Array;
  items: Int32Array;
}

export function listCount({ starts }: Lists): number {
  return starts.length - 1;
}

export function listAt({ starts, items }: Lists, index: number): Int32Array {
  return items.subarray(starts[index], starts[index + 1]);
}

/** Sorts the indexes of `keys` into one list per key, each in rising order. */
export function indexesByKey(keys: ArrayLike<number>, keyCount: number): Lists {
  const starts = new Int32Array(keyCount + 1);
  for (let index = 0; index < keys.length; index++) starts[keys[index]! + 1]!++;
  for (let key = 0; key < keyCount; key++) starts[key + 1]! += starts[key]!;
  const next = starts.slice();
  const items = new Int32Array(keys.length);
  for (let index = 0; index < keys.length; index++) items[next[keys[index]!]!++] = index;
  return { starts, items };
}

export function countUpTo(count: number, first = 0): Int32Array {
  const numbers = new Int32Array(count);
  for (let number = 0; number < count; number++) numbers[number] = first + number;
  return numbers;
}
