import { randomInt } from 'node:crypto';

/** Fisher–Yates with cryptographic randomness. */
export function shuffle(items: Int32Array): void {
  for (let last = items.length - 1; last > 0; last--) {
    const other = randomInt(last + 1);
    const item = items[last]!;
    items[last] = items[other]!;
    items[other] = item;
  }
}
