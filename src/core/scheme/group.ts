import { type LengthClass, lengthClassOf } from '../format/cipher/padding.js';
import { mixHash } from '../rows/bytes.js';
import { countUpTo, indexesByKey, listCount, type Lists } from '../rows/int-list.js';
import { classSize, type MasClasses } from './classes.js';

/** The groups that may be open at once: one for each bit of a word. */
const OPEN_GROUPS = 32;
const MAX_TABLE_SLOTS = 2 ** 22;

/** By class: a rank that classes share if their ciphertexts have the same lengths. Undefined if all do. */
function lengthRanks(classes: MasClasses, padding: LengthClass[][] | undefined): Int32Array | undefined {
  const { columns } = classes;
  if (!padding || columns.every((column) => padding[column]!.length === 1)) return undefined;
  const lengths = Array.from({ length: listCount(classes.members) }, (_, index) =>
    classes
      .valuesOf(index)
      .map((value, at) => lengthClassOf(padding[columns[at]!]!, value.length))
      .join(),
  );
  const ranks = new Map([...new Set(lengths)].sort().map((text, rank) => [text, rank]));
  return Int32Array.from(lengths, (text) => ranks.get(text)!);
}

/** By lengths, then by size. Ties go by value, so that the same table always gives the same plan. */
function smallestFirst(classes: MasClasses, lengths: Int32Array | undefined): Int32Array {
  const { valueHashes, columns } = classes;
  const count = listCount(classes.members);
  const keys = new Float64Array(count);
  for (let index = 0; index < count; index++) {
    let hash = 0;
    for (let at = 0; at < columns.length; at++) hash = mixHash(hash, valueHashes[index * columns.length + at]!);
    keys[index] = classSize(classes, index) * 2 ** 32 + (hash >>> 0);
  }
  return countUpTo(count).sort((a, b) => (lengths ? lengths[a]! - lengths[b]! : 0) || keys[a]! - keys[b]!);
}

/**
 * Step 2.1: puts classes of near size into groups of at most `k` that differ in every column. Each group lists its
 * classes from the smallest up. A length would tell a group's ciphertexts apart, so its classes have the same length
 * class in every column.
 *
 * A class joins the oldest open group that it does not collide with. A table gives, for each value, the open groups
 * that hold it, so placing a class takes one look-up per column however many classes collide.
 */
export function groupClasses(classes: MasClasses, k: number, padding?: LengthClass[][]): Lists {
  const width = classes.columns.length;
  const lengths = lengthRanks(classes, padding);
  const order = smallestFirst(classes, lengths);
  const holders = new Int32Array(
    Math.min(MAX_TABLE_SLOTS, 2 ** Math.ceil(Math.log2(4096 * width * Math.min(k, order.length + 1)))),
  );
  const slotOf = (index: number, at: number): number =>
    (mixHash(at, classes.valueHashes[index * width + at]!) >>> 8) & (holders.length - 1);

  const groupOf = new Int32Array(order.length);
  let groupCount = 0;
  /** Oldest first. */
  const open: { group: number; bit: number; classes: number[] }[] = [];
  let usedBits = 0;
  const close = (place: number): void => {
    const { bit, classes: held } = open.splice(place, 1)[0]!;
    for (const index of held) for (let at = 0; at < width; at++) holders[slotOf(index, at)]! &= ~bit;
    usedBits &= ~bit;
  };

  order.forEach((index, rank) => {
    if (lengths && rank > 0 && lengths[index] !== lengths[order[rank - 1]!]) while (open.length > 0) close(0);
    let colliding = 0;
    for (let at = 0; at < width; at++) colliding |= holders[slotOf(index, at)]!;
    let place = 0;
    while (place < open.length && open[place]!.bit & colliding) place++;
    if (place === open.length) {
      if (open.length === OPEN_GROUPS) close(0);
      const bit = ~usedBits & (usedBits + 1);
      usedBits |= bit;
      place = open.push({ group: groupCount++, bit, classes: [] }) - 1;
    }
    const joined = open[place]!;
    groupOf[rank] = joined.group;
    for (let at = 0; at < width; at++) holders[slotOf(index, at)]! |= joined.bit;
    if (joined.classes.push(index) === k) close(place);
  });

  const { starts, items: ranks } = indexesByKey(groupOf, groupCount);
  return { starts, items: ranks.map((rank) => order[rank]!) };
}
