import { randomFillSync, randomInt } from 'node:crypto';

/** Fisher–Yates with cryptographic randomness. */
export function shuffle(items: Int32Array): void {
  const random = randomFillSync(new Uint32Array(items.length));
  for (let last = items.length - 1; last > 0; last--) {
    const count = last + 1;
    const rest = random[last]! % count;
    // A number from the last, incomplete round of `count` would favour the low places.
    const other = random[last]! - rest + count > 2 ** 32 ? randomInt(count) : rest;
    const item = items[last]!;
    items[last] = items[other]!;
    items[other] = item;
  }
}
