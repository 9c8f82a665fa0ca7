// Stored tables whose sources are gone. One may be the last copy of a table that was dropped by mistake, so it goes only on request.
import type { Root, RootTable } from '../../../core/format/manifest/root.js';
import { isInScope, isTakenBy, type TableChoice } from '../../../db/job/table-choice.js';
import { isLargeObjects } from '../../../db/postgres/names.js';
import { identifyTables } from '../../../db/source/identity.js';
import type { Publication } from '../site.js';
import { isOfDatabase } from './follow-tables.js';

/**
 * Those of the scope that the run does not write, and whose name now stands for nothing, or for another kind of thing, such as
 * a view or a partition. `recorded` are the tables of the scope's last record, which were plain tables then, and are
 * the source's own even if it has moved since.
 */
export async function findMissing(
  { source, origin }: Publication,
  choice: TableChoice,
  { tables }: Root,
  written: Set<string>,
  recorded: Set<string>,
): Promise<RootTable[]> {
  const { scope } = choice;
  if (!scope) return [];
  const others = tables.filter(
    (table) =>
      !written.has(table.name) &&
      table.state !== 'lost' &&
      (isOfDatabase(table, origin) || recorded.has(table.name)) &&
      isInScope(scope)(table.source.schema),
  );
  const identities = await identifyTables(
    source,
    others.map((table) => table.source),
  );
  return others.filter((table, index) => {
    if (isLargeObjects(table.source)) return isTakenBy(choice)(table.source);
    const now = identities[index];
    if (!now || table.state === 'left') return true;
    return table.identity
      ? now.kind !== table.identity.kind
      : recorded.has(table.name) && !['r', 'p'].includes(now.kind);
  });
}
