import { chooseIndexed, listCandidates } from '../../db/provider/lookup-index/choose-columns.js';
import type { IndexedColumn } from '../../db/provider/lookup-index/index-keys.js';
import type { Session } from '../../db/postgres/session.js';
import { displayName, type TableName } from '../../db/postgres/sql.js';
import { columnNames } from '../../db/source/open-table.js';
import { findColumns } from '../../db/source/select-columns.js';
import { indexRowNumbers, putIndexPages } from '../../db/provider/index-pages.js';
import type { StoreEntries } from '../../db/provider/entries.js';
import { keepsNoGroups, storedRowCount } from '../../core/format/manifest/manifest.js';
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

/** The provider scans a smaller table in less time than it takes to ask for an index on it. */
const LEAST_INDEXED_ROWS = 5000;

/** `rows` is the table that holds the version's rows for now. Pages of an earlier version go, even if this one has none. */
export async function storeIndexes(
  session: Session,
  version: KeptVersion,
  rows: TableName,
  isFirst: boolean,
  entries: StoreEntries,
): Promise<void> {
  const { manifest, indexes } = version;
  await putIndexPages(entries, manifest.target, indexes?.pages() ?? [], isFirst ? [] : indexes?.obsolete);
  if (storedRowCount(version) < LEAST_INDEXED_ROWS) return;
  if (manifest.settings.reviseFds && keepsNoGroups(manifest)) await indexRowNumbers(session, rows, 'btree');
  else if (indexes) await indexRowNumbers(session, rows);
}
