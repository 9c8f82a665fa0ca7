import type { Histogram } from '../../core/attack/frequency-game.js';
import { formatCount, listSome } from '../../core/limits.js';
import type { Manifest } from '../../core/format/manifest/manifest-schema.js';
import { lengthLeaks } from '../plan/stored-columns.js';
import { type FunctionalDependency, nameDependencies } from '../../core/fds/name-dependencies.js';
import type { Profile } from '../../core/fds/profile.js';
import { type AddedCounts, totalOf } from '../../core/scheme/plan.js';

/** What a security review needs beyond the counts. It holds no value. */
export interface Review {
  frequencies: { column: string; before: Histogram; after: Histogram }[];
  fds: FunctionalDependency[];
  keys: string[][];
  mas: string[][];
  leaks: string[];
}

/** What the provider still learns of this table. */
export function listLeaks(
  { columns, maxLhs, nearSample }: Pick<Manifest, 'columns' | 'maxLhs'> & { nearSample: boolean },
  sourceRows: number,
  added: AddedCounts,
  keepsGroups: boolean,
): string[] {
  const constants = columns.filter(({ constant }) => constant).map(({ name }) => name);
  const storedRows = formatCount(sourceRows + totalOf(added));
  return [
    "The names of the table, its columns and the tables encrypted with it, and each column's padded width.",
    keepsGroups
      ? `The number of stored rows, ${storedRows}, and so roughly the number of real ones.`
      : `The exact number of real rows, ${formatCount(sourceRows)}: only witness pairs are added, and they can be counted.`,
    maxLhs === undefined
      ? 'The FDs, keys and MASs.'
      : `The FDs and keys of up to ${maxLhs} columns, and for each witness pair, that some real rows agree on just its columns.`,
    constants.length > 0 && `That these columns are constant: ${constants.join(', ')}.`,
    keepsGroups && 'The sizes of the kept groups, and which rows share a piece.',
    keepsGroups && 'That a row which shares no piece is real, unless it is filler or of a witness pair.',
    keepsGroups &&
      'From two runs, how the sizes of groups changed, which hints at the values that came or went. --split all hides it.',
    added.falsePositive > 0 &&
      (keepsGroups
        ? 'Which rows are witness pairs, where the columns that they share are no MAS.'
        : 'Which rows are witness pairs: all that share a cell of a column that is not constant.'),
    nearSample &&
      'From the near sample of --near-fds: roughly how often two rows agree on each set of columns, or have a NULL there.',
    ...lengthLeaks(columns).map(
      ({ column, widths }) =>
        `Roughly how long each value of ${column} is: under ${widths.join(', ')} bytes. --padding full hides it.`,
    ),
  ].filter((leak) => leak !== false);
}

/** For a table that has had deltas. `told` are the columns that its row numbers give away. */
export function historyLeak(told: string[]): string {
  const columns = told.length > 0 ? `, and with that much of ${listSome(told)}` : '';
  return `From row numbers, which sync each row came with${columns}.`;
}

export function reviewOf(
  profile: Profile,
  profiledNames: string[],
  frequencies: Review['frequencies'],
  leaks: string[],
): Review {
  return { frequencies, ...nameDependencies(profile, profiledNames), leaks };
}
