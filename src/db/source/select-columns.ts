import { refused } from '../../core/errors.js';
import { foldCase } from '../postgres/names.js';

/** Which of a table's rows and columns to take. */
export interface Selection {
  columns?: string[];
  exclude?: string[];
  /** An SQL condition. */
  where?: string;
}

/** The indexes in `available` of names that a user typed, rising. A name that is not there is tried in lower case. */
export function findColumns(available: readonly string[], typed: readonly string[], option: string): number[] {
  const indexes = typed.map((name) => {
    const index = available.indexOf(available.includes(name) ? name : foldCase(name));
    if (index >= 0) return index;
    throw refused(
      'COLUMN_NOT_FOUND',
      `${option} names "${name}", which is no column here.`,
      `Choose from: ${available.join(', ')}.`,
    );
  });
  return [...new Set(indexes)].sort((a, b) => a - b);
}

export function selectColumns<Column extends { name: string }>(
  all: Column[],
  { columns, exclude = [] }: Selection,
): Column[] {
  const names = all.map(({ name }) => name);
  const excluded = findColumns(names, exclude, '--exclude');
  const included = columns ? findColumns(names, columns, '--columns') : [...names.keys()];
  return included.filter((index) => !excluded.includes(index)).map((index) => all[index]!);
}
