// Where the counts leave a cell in doubt, only its text can tell a typo from a rare value.

/** Shorter words are often codes, of which many are one letter apart: US and UK, or type A and type B. */
const LEAST_LETTERS = 4;
/** A typo changes one letter, or one in so many. */
const LETTERS_PER_EDIT = 5;

const wordsOf = (text: string): string[] => text.toLowerCase().match(/[\p{L}\p{M}\p{N}]+/gu) ?? [];
const letterCount = (word: string): number => word.match(/\p{L}/gu)?.length ?? 0;

/** How many characters must be added, dropped or replaced to make one text of the other, whatever their order. */
function bagDistance(a: string, b: string): number {
  const surplus = new Map<string, number>();
  for (const character of a) surplus.set(character, (surplus.get(character) ?? 0) + 1);
  for (const character of b) surplus.set(character, (surplus.get(character) ?? 0) - 1);
  let [more, fewer] = [0, 0];
  for (const count of surplus.values()) {
    if (count > 0) more += count;
    else fewer -= count;
  }
  return Math.max(more, fewer);
}

const digitsOf = (text: string): string => text.replaceAll(/\P{N}/gu, '');

/** Whether `value` reads as a slip for `likely`: in case, spacing, punctuation, a few letters, or their order. */
export function resembles(value: string, likely: string): boolean {
  const [ours, theirs] = [wordsOf(value), wordsOf(likely)];
  const [joined, meant] = [ours.join(''), theirs.join('')];
  // Numbers that look alike are different numbers, and their punctuation is a sign or a decimal point.
  if (digitsOf(value) !== digitsOf(likely) || letterCount(meant) === 0) return false;
  if (joined === meant) return letterCount(meant) > 2;
  if (letterCount(meant) >= LEAST_LETTERS && bagDistance(joined, meant) === 0) return true;
  if (ours.length !== theirs.length) return false;
  const changed = [...theirs.keys()].filter((at) => ours[at] !== theirs[at]);
  return (
    changed.some((at) => letterCount(theirs[at]!) >= LEAST_LETTERS) &&
    changed.every((at) => bagDistance(ours[at]!, theirs[at]!) <= Math.max(1, theirs[at]!.length / LETTERS_PER_EDIT))
  );
}
