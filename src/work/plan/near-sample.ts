import { drawSample } from '../../core/fds/near/draw-sample.js';
import type { Job } from '../../db/job/job.js';
import { nearSampleHash } from '../../db/provider/near-sample.js';
import { namedCells, PACK_PREFIX, withPacks } from '../../db/provider/stored-cells.js';
import type { OpenTable } from '../../db/source/open-table.js';
import { type Scan, spooledTable } from './scan.js';

export interface DrawnSample {
  /** The body of the store's entry `nearSampleName(table)`. */
  bytes: Buffer;
  /** For the manifest's `nearSample`. */
  hash: string;
}

/** A fresh near sample of a scan of all the table's rows. Undefined without --near-fds. */
export async function drawNearSample(job: Job, table: OpenTable, scan: Scan): Promise<DrawnSample | undefined> {
  if (!table.settings.nearFds) return undefined;
  const stored = namedCells(withPacks(table)).flatMap(({ name }) => (name.startsWith(PACK_PREFIX) ? [] : name));
  const places = table.profiled.map((column) => stored.indexOf(table.source.columns[column]!.name));
  const { bytes } = await job.step('profile', undefined, () => drawSample(spooledTable(job, table, scan), places));
  return { bytes, hash: nearSampleHash(bytes) };
}
