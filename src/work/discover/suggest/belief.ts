// Whether an FD is a rule of the business or a coincidence of today's rows. docs/discovering.md lists the signs.
import { type ColumnSet, columnsOf, has, isSubset, namesOf, only, sizeOf } from '../../../core/fds/column-set.js';
import type { Marking } from './column-names.js';
import { type Outline, runsOf, type Split } from './outline.js';

export interface Sign {
  points: number;
  /** For a sign in favour: a clause that says what was seen. */
  text?: string;
}

/** No one sign reaches this, since each can be a coincidence. */
export const BELIEVABLE = 4;

export const MARKING_POINTS: Record<Marking, number> = { strong: 3, weak: 1.5, none: 0 };
/** By the number of moved columns that sit together. */
const RUN_POINTS = [0, 0, 1, 2, 2.5, 3, 3.5, 4];
/** A left side is nearly a key if this share of the other columns would each complete one. */
const NEARLY_A_KEY = 0.75;

type Weigher = (outline: Outline, split: Split, relation: ColumnSet) => Sign | false;

const identifier: Weigher = ({ names }, { lhs }) => {
  const points = Math.min(...columnsOf(lhs).map((column) => MARKING_POINTS[names.marking(column)]));
  if (points === 0) return !names.marksIdentifiers && { points: 1 };
  return { points, text: sizeOf(lhs) === 1 ? 'it is named as an identifier' : 'they are named as identifiers' };
};

const longLeftSide: Weigher = ({ names }, { lhs }) => {
  const allStrong = columnsOf(lhs).every((column) => names.marking(column) === 'strong');
  return { points: (1 - sizeOf(lhs)) * (allStrong ? 1 : 2) };
};

const kindredNames: Weigher = ({ names }, { lhs, moved }, relation) => {
  const keys = columnsOf(lhs);
  const namesake = columnsOf(moved).find((column) => keys.every((key) => names.isNamedAfter(column, key)));
  if (namesake !== undefined) return { points: 2, text: `${names.names[namesake]!} is named after it` };
  const prefix = names.sharedPrefix(moved);
  const isTheirs =
    prefix !== undefined && columnsOf(relation & ~moved & ~lhs).every((at) => names.prefix(at) !== prefix);
  return isTheirs && { points: 1.5, text: `the columns have a prefix of their own, "${prefix}"` };
};

/** The moved columns that determine the left side in turn, as a category's name does its number. */
export function twinsOf(outline: Outline, { lhs, moved }: Split): number[] {
  return columnsOf(moved).filter((column) => isSubset(lhs, outline.closure(only(column))));
}

const twin: Weigher = (outline, split) => {
  const [first] = twinsOf(outline, split);
  return first !== undefined && { points: 2, text: `${outline.names.names[first]!} goes one to one with it` };
};

const block: Weigher = ({ constants }, { lhs, moved }, relation) => {
  const longest = Math.max(...runsOf(moved, relation & ~constants & ~lhs).map(sizeOf));
  // Few rows share the values of several columns, so those fix a long run of mostly empty columns by chance.
  const points = RUN_POINTS[Math.min(longest, sizeOf(lhs) > 1 ? 3 : RUN_POINTS.length - 1)]!;
  return points > 0 && { points, text: `${longest} of the columns sit together` };
};

/** A join puts the other table's columns last, or just after the key. One column alone is there by chance too often. */
const placedByJoin: Weigher = (outline, split, relation) => {
  const { lhs, moved } = split;
  const columns = columnsOf(relation & ~outline.constants);
  const hasTwin = twinsOf(outline, split).length > 0;
  if (has(moved, columns.at(-1)!) && (hasTwin || sizeOf(moved) > 1))
    return { points: 1, text: 'the columns come last, as after a join' };
  const next = columns.find((column) => only(column) > lhs);
  const follows = hasTwin && sizeOf(moved) > 1 && next !== undefined && has(moved, next);
  return follows && { points: 1, text: 'the columns come straight after it' };
};

/** A table's key comes before its attributes, and seldom amid them. */
const latecomer: Weigher = (_, { lhs, moved }) => columnsOf(moved)[0]! < columnsOf(lhs)[0]! && { points: -1 };

/** Few rows share a value of such a left side, so whatever those few agree on looks like an FD. */
const nearlyAKey: Weigher = (outline, { lhs }, relation) => {
  const isKey = (set: ColumnSet): boolean => isSubset(relation, outline.closure(set));
  const others = columnsOf(relation & ~outline.closure(lhs)).filter((column) => !isKey(only(column)));
  const completing = others.filter((column) => isKey(lhs | only(column)));
  // One such column tells little: a link table has nothing else.
  return others.length > 1 && completing.length >= NEARLY_A_KEY * others.length && { points: -3 };
};

export function totalOf(signs: Sign[]): number {
  return signs.reduce((sum, { points }) => sum + points, 0);
}

/** The signs for and against a split, if they make it believable. */
export function believe(outline: Outline, split: Split, relation: ColumnSet): Sign[] | undefined {
  const signs: Sign[] = [];
  // The dearest test can only count against, so most splits never need it.
  for (const weighers of [
    [identifier, kindredNames, twin, block, placedByJoin, latecomer, longLeftSide],
    [nearlyAKey],
  ]) {
    signs.push(...weighers.flatMap((weigh) => weigh(outline, split, relation) || []));
    if (totalOf(signs) < BELIEVABLE) return undefined;
  }
  return signs;
}

export function reasonFor({ names }: Outline, { lhs, moved }: Split, signs: Sign[]): string {
  const key = namesOf(lhs, names.names);
  const subject = key.length === 1 ? `${key[0]!} repeats and determines` : `${key.join(' and ')} repeat and determine`;
  const object = sizeOf(moved) === 1 ? namesOf(moved, names.names)[0]! : `${sizeOf(moved)} columns`;
  return `${subject} ${object}: ${signs.flatMap(({ text }) => text ?? []).join('; ')}.`;
}
