import { type ColumnSet, columnsOf, isSubset, only, sizeOf } from '../../../core/fds/column-set.js';
import { believe, MARKING_POINTS, reasonFor, type Sign, totalOf, twinsOf } from './belief.js';
import { withConstants } from './belonging.js';
import { candidateSplits } from './candidates.js';
import type { Outline, Split } from './outline.js';

export interface Part {
  columns: ColumnSet;
  /** Empty if the table has no key. */
  key: ColumnSet;
  /** Why it was split off. The first part, which keeps a row for each of the table's, has none. */
  reason?: string;
  /** The parts whose keys this one refers to. */
  referred: Part[];
}

interface Believed extends Split {
  signs: Sign[];
}

/** Of columns that go one to one, the key is the one that is named as such, or else the first. */
function isBestOfTwins(outline: Outline, split: Split): boolean {
  if (sizeOf(split.lhs) > 1) return true;
  const { names } = outline;
  const columns = columnsOf(split.lhs | split.moved);
  const twins = [...columnsOf(split.lhs), ...twinsOf(outline, split)].sort((a, b) => a - b);
  const rank = (key: number): number =>
    MARKING_POINTS[names.marking(key)] +
    (key === twins[0] ? 2 : 0) +
    (columns.some((column) => column !== key && names.isNamedAfter(column, key)) ? 2 : 0);
  return only(twins.reduce((best, key) => (rank(key) > rank(best) ? key : best))) === split.lhs;
}

/**
 * Whatever determines a customer's number determines the customer's columns too, and gets no credit for those: a split
 * must be believable without the columns that later ones would take from it.
 */
function weighAlone(outline: Outline, split: Split, relation: ColumnSet, all: Split[]): Sign[] | undefined {
  if (!believe(outline, split, relation)) return undefined;
  const part = split.lhs | split.moved;
  const inner = all
    .filter(({ lhs }) => isSubset(lhs, split.moved) && !isSubset(part, outline.closure(lhs)))
    .map(({ lhs, moved }) => ({ lhs, moved: moved & split.moved }))
    .filter((other) => other.moved !== 0n && believe(outline, other, part));
  const passedOn = inner.reduce((set, { moved }) => set | moved, 0n);
  const moved = split.moved & ~passedOn;
  return moved === 0n ? undefined : believe(outline, { lhs: split.lhs, moved }, relation & ~passedOn);
}

/** A split within another's columns waits its turn, to be weighed in the relation where it belongs. */
function mostBelievable(outline: Outline, part: Part): Believed | undefined {
  const all = candidateSplits(outline, part.columns, part.key)
    .filter((split) => isBestOfTwins(outline, split))
    .map((split) => ({ ...split, moved: split.moved & ~tornReferences(part.referred, split) }))
    .filter(({ moved }) => moved !== 0n);
  const believed = all.flatMap((split) => {
    const signs = weighAlone(outline, split, part.columns, all);
    return signs ? [{ ...split, signs }] : [];
  });
  const isInner = ({ lhs, moved }: Split): boolean =>
    believed.some((outer) => isSubset(lhs, outer.moved) && !isSubset(outer.lhs, moved));
  return believed.sort((a, b) => +isInner(a) - +isInner(b) || totalOf(b.signs) - totalOf(a.signs))[0];
}

/** The columns of the references that a split would leave whole in neither relation. */
function tornReferences(referred: Part[], { lhs, moved }: Split): ColumnSet {
  const torn = referred.filter(({ key }) => (key & moved) !== 0n && !isSubset(key, lhs | moved));
  const kept = torn.reduce((set, { key }) => set | key, 0n);
  // Keeping those back may tear another.
  return kept && kept | tornReferences(referred, { lhs, moved: moved & ~kept });
}

/** The key that a person would pick: ordinals and identifiers before other columns, and earlier columns before later ones. */
function likeliestKey({ names, profile }: Outline, relation: ColumnSet): ColumnSet {
  const rank = (column: number): number => (names.isOrdinal(column) ? 2 : +(names.marking(column) !== 'none'));
  const columns = columnsOf(relation).sort((a, b) => rank(b) - rank(a));
  const single = columns.find((column) => rank(column) === 1 && profile.holdsKey(only(column)));
  if (single !== undefined) return only(single);
  if (!profile.holdsKey(relation)) return 0n;
  return columns.reduceRight(
    (key, column) => (profile.holdsKey(key & ~only(column)) ? key & ~only(column) : key),
    relation,
  );
}

/**
 * Splits a table step by step, each time on the most believable FD that breaks BCNF, until none is believable. Every step
 * leaves the FD's left side in both relations, so the parts join without loss. A part comes before those it refers to.
 */
export function decompose(outline: Outline): Part[] {
  const main: Part = { columns: outline.all, key: 0n, referred: [] };
  const parts = [main];
  for (const part of parts) {
    for (let split; (split = mostBelievable(outline, part));) {
      const { lhs, signs } = split;
      const moved = withConstants(outline, split, part.columns);
      const leaves = ({ key }: Part): boolean => (key & moved) !== 0n;
      const reason = reasonFor(outline, split, signs);
      const added = { columns: lhs | moved, key: lhs, reason, referred: part.referred.filter(leaves) };
      part.columns &= ~moved;
      part.referred = [...part.referred.filter((other) => !leaves(other)), added];
      parts.push(added);
    }
  }
  main.key = likeliestKey(outline, main.columns);
  return inReadingOrder(main);
}

function inReadingOrder(part: Part): Part[] {
  const byKey = part.referred.toSorted((a, b) => (a.key < b.key ? -1 : 1));
  return [part, ...byKey.flatMap(inReadingOrder)];
}
