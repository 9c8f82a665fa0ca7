import type { RunBlocks } from '../../db/ledger/blocks.js';
import type { AddedRecord, Mode } from '../../db/ledger/runs.js';
import type { Manifest } from '../../core/format/manifest/manifest-schema.js';
import { profiledNames, storedRowCount } from '../../core/format/manifest/manifest.js';
import { storedBytes } from '../plan/stored-columns.js';
import { publicSettings } from '../plan/summary.js';
import { type ColumnSet, namesOf } from '../../core/fds/column-set.js';
import type { Profile } from '../../core/fds/profile.js';
import type { AddedCounts } from '../../core/scheme/plan.js';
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
