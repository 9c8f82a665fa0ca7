// Which of a source's columns get a cell of their own in the provider's row, and what the cells are called.
import { refused } from '../../core/errors.js';
import { cellsOf, type MayBePacked } from '../../core/format/cipher/packed-cells.js';
import { RESERVED_PREFIX } from '../postgres/names.js';

// A heap row holds 8,160 bytes: 57 for its header, number and seal, and 18 for each cell that is moved out of line.
const ROOM_FOR_CELLS = 8160 - 57;
const MOST_CELLS = Math.floor(ROOM_FOR_CELLS / 18);
/** In cells: the manifest's copy, a cell that is stored twice in place, and the bitmap of NULLs that the copy brings. */
const OWN_CELLS = 5;
/** The columns that keep their cells in a table that has too many, unless --fd-columns chooses. */
const KEPT_BY_DEFAULT = 440;

export const PACK_PREFIX = `${RESERVED_PREFIX}pack_`;

/** The very widest tables have room for the number and the seal, and for no other column of ours. */
export function hasSpareRoom(cellCount: number): boolean {
  return cellCount + OWN_CELLS <= MOST_CELLS;
}

/** A source's columns, and the indexes of those whose FDs are kept. */
interface Chosen<Column> {
  source: { columns: Column[] };
  profiled: number[];
}

/** If the columns are too many for a cell each, every run of those whose FDs are not kept shares one. */
export function withPacks<Column>({ source: { columns }, profiled }: Chosen<Column>): (Column & MayBePacked)[] {
  const kept = new Set(profiled);
  const isPacked = (index: number): boolean =>
    columns.length > MOST_CELLS && index > 0 && !kept.has(index) && !kept.has(index - 1);
  return columns.map((column, index) => ({ ...column, ...(isPacked(index) && { packed: true }) }));
}

/** The indexes of the columns whose FDs are kept. `named` are those of --fd-columns. */
export function profiledColumns(columns: object[], named?: number[]): number[] {
  const all = [...columns.keys()];
  if (columns.length <= MOST_CELLS) return named ?? all;
  const profiled = named ?? all.slice(0, KEPT_BY_DEFAULT);
  const cellCount = cellsOf(withPacks({ source: { columns }, profiled })).length;
  if (hasSpareRoom(cellCount)) return profiled;
  throw refused(
    'TOO_MANY_COLUMNS',
    `The columns of --fd-columns and the runs between them need ${cellCount} cells; ${MOST_CELLS - OWN_CELLS} fit PostgreSQL's row of 8,160 bytes.`,
    'Name fewer columns, or neighbouring ones.',
  );
}

/** The first column of each cell, under the name that the cell has at the provider. */
export function namedCells<Column extends MayBePacked & { name: string }>(columns: readonly Column[]): Column[] {
  return cellsOf(
    columns.map((column, index) =>
      columns[index + 1]?.packed ? { ...column, name: `${PACK_PREFIX}${index + 1}` } : column,
    ),
  );
}

/** The cells that a source's table will be stored in. */
export function plannedCells<Column extends { name: string }>(table: Chosen<Column>): Column[] {
  return namedCells(withPacks(table));
}

/** The columns that share a cell, whose FDs the provider cannot see. */
export function packedNames(columns: readonly (MayBePacked & { name: string })[]): string[] {
  return columns.filter(({ packed }, index) => packed ?? columns[index + 1]?.packed).map(({ name }) => name);
}
