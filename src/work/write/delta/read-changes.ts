import { addSums, sumOfBlocks } from '../../../core/format/cipher/multiset-sum.js';
import { RunKeys } from '../../../core/format/cipher/run-keys.js';
import { fromHex } from '../../../core/fds/column-set.js';
import { viewOf } from '../../../core/rows/bytes.js';
import type { RowBatch } from '../../../core/rows/row-batch.js';
import type { EngineSettings } from '../../../db/job/settings.js';
import { addToFingerprint, type Fingerprint } from '../../../db/source/fingerprint.js';
import type { Scan } from '../../plan/scan.js';
import type { Stored } from '../../read/read-stored.js';
import type { NumberedDigests } from '../stamps/block-map.js';
import type { Stamping } from '../stamps/stamping.js';
import { RowMatcher } from './row-matcher.js';

/** The source as it is now. */
export interface SourceNow {
  /** The rows that were read. */
  scan: Scan;
  matcher: RowMatcher;
  /** Of all its rows, read or not. */
  fingerprint: Fingerprint;
  /** If only the changed blocks were read: the stored rows that stood for those blocks. */
  before?: NumberedDigests;
  stamping: Stamping;
}

function digester(
  dataKey: Buffer,
  matcher?: RowMatcher,
): { fingerprint: Fingerprint; take: (batch: RowBatch) => void } {
  const keys = new RunKeys(dataKey);
  const fingerprint = { rows: 0, sum: 0n };
  const take = (batch: RowBatch): void => {
    const digests = keys.digests(batch);
    addToFingerprint(fingerprint, digests);
    matcher?.addAll(digests);
  };
  return { fingerprint, take };
}

/** Unless a delta may follow, the matcher is left empty. */
export async function readAllRows(
  { manifest, dataKey }: Stored,
  stamping: Stamping,
  engine: EngineSettings,
  allowsDelta: boolean,
): Promise<SourceNow> {
  const matcher = new RowMatcher(allowsDelta ? manifest.rows.source : 0);
  const { fingerprint, take } = digester(dataKey, allowsDelta ? matcher : undefined);
  const scan = await stamping.scanAll(engine, take);
  await stamping.catchUp();
  return { scan, matcher, fingerprint, stamping };
}

/** Undefined if the stamps cannot say which blocks have changed. */
export async function readChangedBlocks(
  stored: Stored,
  stamping: Stamping,
  engine: EngineSettings,
): Promise<SourceNow | undefined> {
  const { rows, sourceSum } = stored.manifest;
  const matcher = new RowMatcher();
  const { fingerprint: read, take } = digester(stored.dataKey, matcher);
  const changed = await stamping.scanChanged(stored, engine, take);
  if (!changed) return undefined;
  const { digests, numbers } = changed.before;
  const fingerprint = {
    rows: rows.source - numbers.length + read.rows,
    sum: addSums(fromHex(sourceSum), -sumOfBlocks(viewOf(digests)), read.sum),
  };
  return { ...changed, matcher, fingerprint, stamping };
}
