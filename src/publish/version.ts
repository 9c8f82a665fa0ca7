import type { RunBlocks } from '../ledger/blocks.js';
import type { AddedRecord, Mode } from '../ledger/runs.js';
import type { Manifest } from '../manifest/manifest-schema.js';
import { profiledNames, storedRowCount } from '../manifest/manifest.js';
import { storedBytes } from '../prepare/stored-columns.js';
import { publicSettings } from '../prepare/summary.js';
import { type ColumnSet, namesOf } from '../profile/column-set.js';
import type { Profile } from '../profile/profile.js';
import type { AddedCounts } from '../scheme/plan.js';
import type { Run } from './publication.js';
import type { KeptVersion, Receiver } from './site.js';

/** A version whose rows are written but not committed. */
export interface Version extends KeptVersion {
  mode: Mode;
  profile: Profile;
  sourceBytes: number;
  inserted: number;
  deleted: number;
  added: AddedCounts;
  addedRows: Iterable<Omit<AddedRecord, 'set'> & { set?: ColumnSet }>;
  blocks: RunBlocks;
}

export function noteSettings({ record, inPlace }: Run, { settings, columns, rows, maxLhs }: Manifest): void {
  Object.assign(record.facts, {
    settings: { ...publicSettings(settings), filtered: settings.where !== undefined, inPlace },
    column_names: columns.map(({ name }) => name),
    source_rows: rows.source,
    max_lhs: maxLhs,
  });
}

/** Has the manifest kept, and tells the ledger what is about to be committed. */
export async function stageVersion(run: Run, version: Version, receiver: Pick<Receiver, 'keep'>): Promise<void> {
  const { manifest, dataKey, profile } = version;
  noteSettings(run, manifest);
  Object.assign(run.record.facts, {
    mode: version.mode,
    added: version.added,
    inserted_rows: version.inserted,
    deleted_rows: version.deleted,
    source_bytes: version.sourceBytes,
    stored_bytes: storedBytes(manifest, storedRowCount(version)),
  });

  const names = profiledNames(manifest);
  const witnessSets = profile.witnessSets();
  const mas = new Set(profile.mas());
  const sets = witnessSets.map((set) => ({ columns: namesOf(set, names), isMas: mas.has(set) }));
  const indexOf = new Map<ColumnSet | undefined, number>(witnessSets.map((set, index) => [set, index]));
  function* added(): Generator<AddedRecord> {
    for (const { row, reason, set, group } of version.addedRows) yield { row, reason, set: indexOf.get(set), group };
  }
  await receiver.keep({ manifest, dataKey, indexes: version.indexes });
  await run.job.step('commit', undefined, () =>
    run.log.prepare(run.record, { sets, added: added(), blocks: version.blocks }),
  );
}
