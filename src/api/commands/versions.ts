import { refused } from '../../core/errors.js';
import { currentTables, type Root, type TableChange } from '../../core/format/manifest/root.js';
import { runJob } from '../../db/job/job.js';
import { loadKey } from '../../db/job/load-key.js';
import type { JobOptions, JobReport, KeyOptions, TableOptions } from '../../db/job/options.js';
import { displayName } from '../../db/postgres/sql.js';
import { namingOf } from '../../db/provider/target-name.js';
import { openEarlierRoots } from '../../work/read/root/as-of.js';
import { StoreView } from '../../work/read/store-view.js';
import { listReadable } from '../../work/read/locate.js';

export interface VersionsOptions extends JobOptions, KeyOptions, Pick<TableOptions, 'targetSchema'> {}

export interface StoredVersion {
  version: number;
  /** When it was committed, in ISO 8601. */
  at: string;
  /** The source's name, the encrypted table's, and the source rows. */
  tables: { table: string; target: string; rows: number }[];
  changes: TableChange[];
  changedDefinitions: boolean;
  /** A mass deletion followed it, so it is kept at least until then. */
  keptUntil?: string;
}

export interface VersionsResult extends JobReport {
  /** Oldest first. */
  versions: StoredVersion[];
  /** As --keep takes it. Null if it has never been set: only a mass deletion then keeps a version. */
  keep: string | number | null;
}

function describe(root: Root, schema: string, keptUntil?: string): StoredVersion {
  const { version, at, changes, changedDefinitions = false } = root;
  const tables = currentTables(root).map(({ name, source, rows }) => ({
    table: displayName(source),
    target: displayName({ schema, name }),
    rows,
  }));
  return { version, at, tables, changes, changedDefinitions, keptUntil };
}

/** Lists the versions that a store keeps. It needs only the key and the provider. */
export function versions(options: VersionsOptions = {}): Promise<VersionsResult> {
  return runJob(options, async (job) => {
    const naming = namingOf(options);
    const request = { naming, key: await loadKey(job, options), isLenient: true };
    const view = await StoreView.open(job, request, () => Promise.resolve([]));
    const { root, session, place } = view;
    if (root.version === 0) {
      // A table that is there says whether the key is wrong.
      for (const table of await listReadable(view)) if (table.schema === naming.schema) await view.open(table);
      const problem = `The schema "${naming.schema}" of ${session.address} holds no encrypted table.`;
      throw refused('NOT_ENCRYPTED', problem, 'Give the --target and --target-schema that it was encrypted with.');
    }
    view.warnOfRollback();
    const earlier = await openEarlierRoots(session, place, root.earlier);
    return {
      versions: [...earlier, root].map((each, index) => describe(each, naming.schema, root.earlier[index]?.keepUntil)),
      keep: root.keep ?? null,
      ...job.report,
    };
  });
}
