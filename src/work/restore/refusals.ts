import { type F2Error, refused } from '../../core/errors.js';
import type { Builder } from './engine/builder.js';
import { labelOf } from './engine/omissions.js';

const DUPLICATE = /^(42P06|42P07|42710|42723)$/;
/** These are put on a table, and overwrite nothing. */
const MAY_BE_REPEATED = /^(CHECK CONSTRAINT|TABLE SETTING|INHERITANCE OF)$/;

export function cannotRestore(problem: string, remedy = 'Mend that'): F2Error {
  return refused(
    'CANNOT_RESTORE',
    `${problem} Nothing was restored.`,
    `${remedy}, or take the rows out with --into or --output.`,
  );
}

export function holdsRows(problem: string): F2Error {
  const remedy =
    'decrypt never overwrites. Restore into an empty database or table, take the stored rows out with --into, or pass them by with --exclude-table-data.';
  return refused('ALREADY_EXISTS', problem, remedy);
}

/** What was to be made is not there, so an object of its name is something else. */
export function refuseTakenNames({ failing }: Builder): void {
  for (const [object, error] of failing) {
    if (!DUPLICATE.test(error.sqlState ?? '') || MAY_BE_REPEATED.test(object.kind)) continue;
    // The table is in the publication already, which only pg_dump would have shown.
    if (object.kind === 'PUBLICATION TABLE' && failing.delete(object)) continue;
    const problem = `The ${labelOf(object)} is in the way, or something of its name. ${error.problem}`;
    throw refused('ALREADY_EXISTS', problem, 'Rename it, or restore into an empty database: decrypt never overwrites.');
  }
}
