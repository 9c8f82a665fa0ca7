import type { ColumnSet } from '../fds/column-set.js';
import type { Lists } from '../rows/int-list.js';

/** Some classes of one MAS, each of two or more rows. */
export interface MasClasses {
  mas: ColumnSet;
  /** The MAS's columns that are not constant. */
  columns: number[];
  /** Each class's rows, as members. */
  members: Lists;
  /** `hashBytes` of each class's value in each of `columns`. Equal hashes are taken for a collision, which is safe. */
  valueHashes: Int32Array;
  /** A class's value in each of `columns`. */
  valuesOf(classIndex: number): Buffer[];
}

/** What the scheme knows of a table's rows. A row that is in any of these classes is a *member*, numbered from 0. */
export interface TableClasses {
  byMas: MasClasses[];
  /** Each member's row index, rising. */
  memberRows: Int32Array;
}

export function classSize({ members: { starts } }: MasClasses, classIndex: number): number {
  return starts[classIndex + 1]! - starts[classIndex]!;
}
