import type { Block } from '../encipher/block-digests.js';
import type { AddedRecord, Mode } from '../ledger/runs.js';
import { type OpenedManifest, profiledNames, sealManifest, storedRowCount } from '../manifest/manifest.js';
import type { Manifest } from '../manifest/manifest-schema.js';
import { storedBytes } from '../prepare/stored-columns.js';
import { publicSettings } from '../prepare/summary.js';
import { type ColumnSet, namesOf } from '../profile/column-set.js';
import type { Profile } from '../profile/profile.js';
import type { AddedCounts } from '../scheme/plan.js';
import { writeManifest } from '../store/manifest-store.js';
import type { Run } from './claim-target.js';

/** A version whose rows are written but not committed. */
export interface Version extends OpenedManifest {
  mode: Mode;
  profile: Profile;
  sourceBytes: number;
  inserted: number;
  deleted: number;
  added: AddedCounts;
  addedRows: Iterable<Omit<AddedRecord, 'set'> & { set?: ColumnSet }>;
  blocks: Block[];
}

export function noteSettings({ record }: Run, { settings, columns, rows, definition }: Manifest): void {
  Object.assign(record.facts, {
    settings: {
      ...publicSettings(settings),
      filtered: settings.where !== undefined,
      inPlace: definition !== undefined,
    },
    column_names: columns.map(({ name }) => name),
    source_rows: rows.source,
  });
}

/** Stores the manifest, and tells the ledger what is about to be committed. */
export async function stage(run: Run, version: Version): Promise<void> {
  const { manifest, profile } = version;
  await writeManifest(run.target, run.name, sealManifest(version, run.key));
  noteSettings(run, manifest);
  Object.assign(run.record.facts, {
    mode: version.mode,
    added: version.added,
    inserted_rows: version.inserted,
    deleted_rows: version.deleted,
    source_bytes: version.sourceBytes,
    stored_bytes: storedBytes(manifest.columns, storedRowCount(version)),
  });

  const names = profiledNames(manifest);
  const sets = profile.witnessSets();
  const mas = new Set(profile.mas());
  const indexOf = new Map<ColumnSet | undefined, number>(sets.map((set, index) => [set, index]));
  function* added(): Generator<AddedRecord> {
    for (const { row, reason, set, group } of version.addedRows) yield { row, reason, set: indexOf.get(set), group };
  }
  await run.record.prepare({
    sets: sets.map((set) => ({ columns: namesOf(set, names), isMas: mas.has(set) })),
    added: added(),
    blocks: version.blocks,
  });
}
