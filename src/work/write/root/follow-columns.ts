// Settings name columns, and columns are renamed and dropped. None of that may make a sync send what was left out.
import { type F2Error, refused } from '../../../core/errors.js';
import { namesColumns, type RootTable } from '../../../core/format/manifest/root.js';
import type { StoredSettings } from '../../../core/format/manifest/settings-schema.js';
import { foldCase } from '../../../db/postgres/names.js';
import type { NumberedColumn } from '../../../db/source/identity.js';

const LISTS = ['exclude', 'columns', 'fdColumns', 'index'] as const;
type ColumnList = (typeof LISTS)[number];

type KnownColumn = NonNullable<RootTable['columns']>[number];

export interface Followed extends Pick<RootTable, 'columns' | 'droppedExclusions'> {
  settings: StoredSettings;
  warnings: string[];
}

export interface Following {
  /** The stored settings, under those that were `given`. */
  settings: StoredSettings;
  given: Partial<Record<ColumnList, unknown>>;
  earlier?: RootTable;
  /** Whether it is the very table that was stored, so that its columns' numbers hold. */
  isSameTable: boolean;
  columns: NumberedColumn[];
}

export function unclearSettings(problem: string): F2Error {
  const remedy = 'Run encrypt on that table, with the --exclude, --columns or --where that it should have from now on.';
  return refused('SETTINGS_UNCLEAR', problem, remedy);
}

export function followColumns({ settings, given, earlier, isSameTable, columns }: Following): Followed {
  const known = earlier?.columns ?? [];
  const byNumber = isSameTable && known.every(({ number }) => number !== undefined);
  const isNew = ({ name, number }: NumberedColumn): boolean =>
    !known.some((column) => (byNumber ? column.number === number : column.name === name));
  const warnings: string[] = [];
  /** What a known column is now. In another table than was stored, that is the one with its latest name. */
  const successorOf = ({ number }: KnownColumn): NumberedColumn | undefined => {
    const latest = known.find((column) => !column.isFormer && number !== undefined && column.number === number);
    return columns.find((now) => (byNumber ? now.number === number : now.name === latest?.name));
  };
  const former: KnownColumn[] = known.flatMap((column) => {
    const now = column.isFormer ? successorOf(column) : undefined;
    return now ? { ...column, number: now.number } : [];
  });
  const dropped = new Set(given.exclude === undefined ? earlier?.droppedExclusions : []);

  const wasChosen = ({ number }: NumberedColumn): boolean => {
    const chosen = earlier?.settings.columns?.flatMap((typed) => [typed, foldCase(typed)]);
    return !chosen || known.some((column) => column.number === number && chosen.includes(column.name));
  };

  /** The names that stand for a typed one now. */
  const follow = (list: ColumnList, typed: string): string[] => {
    const name = [...known, ...columns].some((column) => column.name === typed) ? typed : foldCase(typed);
    const isGiven = given[list] !== undefined;
    // A configuration file may go on giving a name long after the column has another.
    const was = known.filter((column) => column.name === name && (isGiven || !column.isFormer));
    const renamed = columns.filter((now) => now.name !== name && was.some((column) => successorOf(column) === now));
    const named = columns.find((now) => now.name === name);
    const isOther = named && byNumber && !isNew(named) && !was.some(({ number }) => number === named.number);
    if (isOther && isGiven && list === 'columns' && was.length > 0 && !wasChosen(named))
      throw unclearSettings(`--columns names "${name}", which is now the name of a column that was left out.`);
    const staying = named && (isGiven || !isOther) ? [typed] : [];
    if (renamed.length > 0 && (list === 'exclude' || !isGiven || staying.length === 0)) {
      for (const { number } of renamed)
        if (!former.some((each) => each.name === name && each.number === number))
          former.push({ name, number, isFormer: true });
      return [...renamed.map((now) => now.name), ...(list === 'exclude' ? staying : [])];
    }
    // A name that was never a column's is a mistake, which is refused where the columns are chosen.
    if (staying.length > 0 || (was.length === 0 && !earlier?.droppedExclusions?.includes(name))) return [typed];

    const strangers = columns.filter(isNew).map((now) => `"${now.name}"`);
    if (list === 'exclude' && !byNumber && was.length > 0 && strangers.length > 0)
      throw unclearSettings(`The excluded column "${name}" is gone, and may now be ${strangers.join(' or ')}.`);
    if (list === 'exclude') dropped.add(name);
    if (was.length > 0) warnings.push(`The column "${name}", which the table's settings name, has been dropped.`);
    return [];
  };

  const followed = { ...settings };
  for (const list of LISTS) {
    if (!settings[list]?.length) continue;
    const names = [...new Set(settings[list].flatMap((typed) => follow(list, typed)))];
    if (names.length === 0 && (list === 'columns' || list === 'fdColumns'))
      throw unclearSettings(`None of the columns that were chosen is left: ${settings[list].join(', ')}.`);
    followed[list] = names.length > 0 ? names : undefined;
  }
  for (const { name } of columns)
    if (dropped.delete(name)) followed.exclude = [...new Set([...(followed.exclude ?? []), name])];

  // A condition is SQL, and is not rewritten. One that names no column any more fails by itself.
  const condition = byNumber && settings.where === earlier?.settings.where ? settings.where?.toLowerCase() : undefined;
  const swapped = known.find((column) => {
    const named = columns.find((now) => now.name === column.name && now.number !== column.number);
    const isTaken = named && !column.isFormer && (!isNew(named) || successorOf(column) !== undefined);
    return isTaken && condition?.includes(column.name.toLowerCase());
  });
  if (swapped) throw unclearSettings(`--where names "${swapped.name}", which is now another column's name.`);

  return {
    settings: followed,
    columns: namesColumns(followed) || dropped.size > 0 ? [...columns, ...former] : undefined,
    droppedExclusions: dropped.size > 0 ? [...dropped] : undefined,
    warnings,
  };
}
