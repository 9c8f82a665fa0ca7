import type { Histogram } from '../attack/frequency-game.js';
import { formatCount } from '../limits.js';
import type { StoredColumn } from '../manifest/manifest-schema.js';
import { lengthLeaks } from '../prepare/stored-columns.js';
import { type FunctionalDependency, nameDependencies } from '../profile/name-dependencies.js';
import type { Profile } from '../profile/profile.js';
import { type AddedCounts, totalOf } from '../scheme/plan.js';

/** What a security review needs beyond the counts. It holds no value. */
export interface Review {
  frequencies: { column: string; before: Histogram; after: Histogram }[];
  fds: FunctionalDependency[];
  keys: string[][];
  mas: string[][];
  leaks: string[];
}

/** Exact counts take memory, so wide or long tables are gone through a few columns at a time. */
export function inPasses(columnCount: number, rowCount: number): number[][] {
  const width = Math.max(1, Math.floor(4_000_000 / Math.max(1, rowCount)));
  const columns = [...Array(columnCount).keys()];
  return Array.from({ length: Math.ceil(columnCount / width) }, (_, pass) =>
    columns.slice(pass * width, (pass + 1) * width),
  );
}

/** What the provider still learns of this table. */
export function listLeaks(
  columns: StoredColumn[],
  sourceRows: number,
  added: AddedCounts,
  keepsGroups: boolean,
): string[] {
  const constants = columns.filter(({ constant }) => constant).map(({ name }) => name);
  return [
    "The names of the table and its columns, and each column's padded width.",
    `The number of stored rows, ${formatCount(sourceRows + totalOf(added))}, and so roughly the number of real ones.`,
    'The FDs, keys and MASs.',
    constants.length > 0 && `That these columns are constant: ${constants.join(', ')}.`,
    keepsGroups && 'The sizes of the kept groups, and which rows share a piece.',
    added.falsePositive > 0 && 'Which rows are witness pairs, where the columns that they share are no MAS.',
    ...lengthLeaks(columns).map(
      ({ column, widths }) =>
        `Roughly how long each value of ${column} is: under ${widths.join(', ')} bytes. --padding full hides it.`,
    ),
  ].filter((leak) => leak !== false);
}

export function reviewOf(
  profile: Profile,
  profiledNames: string[],
  frequencies: Review['frequencies'],
  leaks: string[],
): Review {
  return { frequencies, ...nameDependencies(profile, profiledNames), leaks };
}
