import type { AddedRecord } from '../../db/ledger/runs.js';
import type { Manifest } from '../../core/format/manifest/manifest-schema.js';
import { profiledNames, storedRowCount } from '../../core/format/manifest/manifest.js';
import { storedBytes } from '../plan/stored-columns.js';
import { publicSettings } from '../plan/summary.js';
import { type ColumnSet, namesOf } from '../../core/fds/column-set.js';
import type { Run } from './publication.js';
import type { Receiver, Version } from './site.js';
import { nearSampleName } from '../../db/provider/manifest-store.js';
import { cellNames } from '../../db/provider/stored-rows.js';

export type { Version };

export function noteSettings({ record, inPlace }: Run, manifest: Manifest): void {
  const { settings, rows, maxLhs } = manifest;
  Object.assign(record.facts, {
    settings: { ...publicSettings(settings), filtered: settings.where !== undefined, inPlace },
    column_names: cellNames(manifest),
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
  const { indexes, nearSample } = version;
  await receiver.keep({ manifest, dataKey, indexes, nearSample });
  if (nearSample && !run.inPlace) run.entries.put(nearSampleName(run.name), nearSample);
  else if (!manifest.nearSample && run.superseded?.manifest.nearSample) run.entries.remove([nearSampleName(run.name)]);
  run.site.noteVersion?.(run, version);
  await run.job.step('commit', undefined, () =>
    run.log.prepare(run.record, { sets, added: added(), blocks: version.blocks }),
  );
}
