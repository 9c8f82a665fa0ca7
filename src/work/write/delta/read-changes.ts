import { RunKeys } from '../../../core/format/cipher/run-keys.js';
import { keepsNoGroups } from '../../../core/format/manifest/manifest.js';
import { type Scan, scanTable } from '../../plan/scan.js';
import type { EngineSettings } from '../../../db/job/settings.js';
import { addToFingerprint, type Fingerprint, fingerprintOf } from '../../../db/source/fingerprint.js';
import { expectedRows } from '../../../db/source/source.js';
import { matchesSource, type Stored } from '../../read/read-stored.js';
import type { Run } from '../publication.js';
import { RowMatcher } from './row-matcher.js';

/** The source as it is now. */
export interface SourceNow {
  scan: Scan;
  fingerprint: Fingerprint;
  matcher: RowMatcher;
}

/** Reads the source. Undefined if it has exactly the stored version's rows. */
export async function readIfChanged(
  { job, table }: Run,
  stored: Stored,
  engine: EngineSettings,
): Promise<SourceNow | undefined> {
  const { source, activity } = table;
  const { manifest, dataKey } = stored;
  const keys = new RunKeys(dataKey);
  // A pass that keeps no row is quicker. If the stamp misleads, the table is read a second time.
  if (activity !== undefined && activity === manifest.sourceActivity) {
    const fingerprint = await job.step('read', expectedRows(source), () => fingerprintOf(job, source, keys));
    if (matchesSource(stored, fingerprint)) return undefined;
  }

  const allowsDelta = keepsNoGroups(manifest);
  const fingerprint = { rows: 0, sum: 0n };
  const matcher = new RowMatcher(allowsDelta ? manifest.rows.source : 0);
  const scan = await scanTable(job, table, engine, (batch) => {
    const digests = keys.digests(batch);
    addToFingerprint(fingerprint, digests);
    if (allowsDelta) matcher.addAll(digests);
  });
  return matchesSource(stored, fingerprint) ? undefined : { scan, fingerprint, matcher };
}
