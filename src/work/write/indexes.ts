import { chooseIndexed, listCandidates } from '../../db/provider/lookup-index/choose-columns.js';
import type { IndexedColumn } from '../../db/provider/lookup-index/index-keys.js';
import type { Session } from '../../db/postgres/session.js';
import { displayName, type TableName } from '../../db/postgres/sql.js';
import { columnNames } from '../../db/source/open-table.js';
import { findColumns } from '../../db/source/select-columns.js';
import { indexRowNumbers, writeIndexPages } from '../../db/provider/index-pages.js';
import { deletePages } from '../../db/provider/manifest-store.js';
import type { Admitted, KeptVersion, Publication } from './site.js';

/** The columns that each table's settings index, by table. */
export async function planIndexes(
  { source, refusals }: Publication,
  tables: Admitted[],
): Promise<Map<Admitted, IndexedColumn[] | undefined>> {
  const asking = tables.filter(({ table: { settings } }) => settings.index ?? settings.indexKeys);
  if (asking.length === 0) return new Map();
  const candidates = await listCandidates(
    source,
    asking.map(({ table }) => table.source.table.oid),
  );
  const chosen = await refusals.checkEach(
    source,
    asking,
    ({ relation }) => displayName(relation),
    ({ job, table }) => {
      const { index = [], indexKeys: keys = false } = table.settings;
      const named = findColumns(columnNames(table), index, '--index');
      return Promise.resolve(
        chooseIndexed(table.source.columns, candidates.get(table.source.table.oid)!, { named, keys }, (message) =>
          job.warn(message),
        ),
      );
    },
  );
  return new Map(asking.map((table, place) => [table, chosen[place]]));
}

/** `rows` is the table that holds the version's rows for now. Pages of an earlier version go, even if this one has none. */
export async function storeIndexes(
  session: Session,
  { manifest, indexes }: KeptVersion,
  rows: TableName,
  isFirst: boolean,
): Promise<void> {
  if (indexes) {
    await writeIndexPages(session, manifest.target, manifest.runId, indexes.pages(), indexes.obsolete);
    await indexRowNumbers(session, rows);
  } else if (!isFirst) await deletePages(session, manifest.target);
}
