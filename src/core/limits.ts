import { printable } from './errors.js';
const MiB = 2 ** 20;

/** What f2-pg refuses to go past. docs/limits.md gives the reasons. */
export const LIMITS = {
  valueBytes: 256 * MiB,
  rowBytes: 448 * MiB,
  /** A row after padding. A dump of the provider has it in hex, on a line of at most 1 GiB. */
  storedRowBytes: 512 * MiB,
  /** Row numbers are held in 32-bit arrays. */
  rows: 2_000_000_000,
  addedRows: 200_000_000,
  /** One of the 256 parts that a table is shuffled in. */
  shuffleBucketBytes: 1024 * MiB,
  witnessSets: 50_000,
  /** Under a bound there may be more witness sets, since no FDs have to be derived from them. */
  boundedSets: 250_000,
  /** The sets of columns that a bound takes in. */
  leftSides: 5_000_000,
  fds: 1_000_000,
  manifestBytes: 128 * MiB,
} as const;

export function formatBytes(bytes: number): string {
  const units = ['B', 'KiB', 'MiB', 'GiB', 'TiB'];
  const power = Math.min(units.length - 1, Math.floor(Math.log2(Math.max(1, bytes)) / 10));
  return `${Number((bytes / 1024 ** power).toFixed(1))} ${units[power]!}`;
}

export function formatCount(count: number): string {
  return count.toLocaleString('en-US');
}

const NAMES_SHOWN = 12;

export function listSome(names: string[]): string {
  const more = names.length > NAMES_SHOWN ? ` and ${names.length - NAMES_SHOWN} more` : '';
  return printable(names.slice(0, NAMES_SHOWN).join(', ') + more);
}
