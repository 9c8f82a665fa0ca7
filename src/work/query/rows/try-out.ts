import { isRejection } from '../../../db/ddl/replay.js';
import type { RowLoader } from './load-rows.js';
import type { Prober, Workspace } from './workspace.js';

// A function can read tables that no plan shows. The server's count of each table's scans tells which: unlike a lock, it
// outlasts an error, even one that the function catches.

/** The scans of parallel workers are not counted in their leader's transaction. */
export const COUNTING_SCANS = { max_parallel_workers_per_gather: '0' };

/** By table, with the scans of its indexes. Undefined if the server counts none. */
export async function countScans(prober: Prober, tables: number[]): Promise<Map<number, string> | undefined> {
  const { rows } = await prober.ask(
    `SELECT relation, pg_stat_get_xact_numscans(relation) + pg_stat_get_xact_tuples_returned(relation) + (
       SELECT coalesce(sum(pg_stat_get_xact_numscans(indexrelid)), 0) FROM pg_index WHERE indrelid = relation)
     FROM unnest($1::oid[]) AS relation WHERE current_setting('track_counts')::bool`,
    [`{${tables.join()}}`],
    { search_path: 'pg_catalog' },
  );
  return rows.length < tables.length ? undefined : new Map(rows.map(([oid, scans]) => [Number(oid), scans!]));
}

/** Tries the statement out, and loads what it has scanned, until it scans nothing that is not whole. */
export async function provideHiddenReads(
  { reachable }: Workspace,
  prober: Prober,
  loader: RowLoader,
  prefix: string,
): Promise<void> {
  for (;;) {
    const partial = [...reachable].flatMap(([oid, table]) => (table.isWhole ? [] : oid));
    if (partial.length === 0) return;
    const before = await countScans(prober, partial);
    // The missing rows may be the cause of an error. If they are not, the statement will meet it again.
    await prober.run(prefix, COUNTING_SCANS).catch((error: unknown) => {
      if (!isRejection(error)) throw error;
    });
    const after = await countScans(prober, partial);
    const scanned = partial.filter((oid) => !before || before.get(oid) !== after?.get(oid));
    if (scanned.length === 0) return;
    for (const oid of scanned) await loader.loadWhole(reachable.get(oid)!);
  }
}
