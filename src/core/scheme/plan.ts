import type { ColumnSet } from '../fds/column-set.js';
import type { Lists } from '../rows/int-list.js';

/** Why a row is added. The stored format numbers them in this order. */
export const REASONS = ['group', 'scale', 'conflict', 'falsePositive', 'filler'] as const;
export type Reason = (typeof REASONS)[number];
export type AddedCounts = Record<Reason, number>;

export const NONE = -1;

export function countsByReason(count: (reason: Reason, index: number) => number): AddedCounts {
  return Object.fromEntries(REASONS.map((reason, index) => [reason, count(reason, index)])) as AddedCounts;
}

export function totalOf(added: AddedCounts): number {
  return REASONS.reduce((sum, reason) => sum + added[reason], 0);
}

/** A MAS with kept groups, or a witness set with pairs. */
export interface PlannedSet {
  set: ColumnSet;
  /** Its columns that are not constant. */
  columns: number[];
  /** For a MAS: each class's rows, as members. */
  members?: Lists;
  /** For a MAS: a class's value in each of `columns`. */
  valuesOf?(classIndex: number): Buffer[];
}

/**
 * Which cells share a ciphertext, and which rows are added. A *piece* has one ciphertext in each column of its set.
 * A witness pair is planned as a fake piece of two rows. No row is in two pieces, and every cell that no piece covers
 * occurs once. A group's pieces are numbered in a run, the real ones first.
 */
export interface Plan {
  sets: PlannedSet[];
  /** By piece: its index in `sets`, its class (NONE if it is fake) and its group (NONE for a witness pair). */
  pieces: { sets: Int32Array; classes: Int32Array; groups: Int32Array };
  /** Each member's row index, rising. */
  memberRows: Int32Array;
  /** By member: the piece whose ciphertexts it carries, or NONE. */
  carried: Int32Array;
  /** By added row: its index in REASONS, and its piece (NONE for filler). */
  added: { reasons: Int32Array; pieces: Int32Array };
  counts: AddedCounts;
  groups: { kept: number; considered: number };
}
