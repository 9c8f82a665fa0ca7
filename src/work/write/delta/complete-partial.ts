import type { EngineSettings } from '../../../db/job/settings.js';
import type { Scan } from '../../plan/scan.js';
import type { Stored } from '../../read/read-stored.js';
import type { Run } from '../publication.js';
import type { RowSink } from '../rows/write-rows.js';
import type { Version } from '../site.js';
import type { Stamping } from '../stamps/stamping.js';
import { readAllRows } from './read-changes.js';
import { whyNoDelta, writeDelta } from './write-delta.js';

/**
 * Makes a whole version, in the same table, of the rows that a run had stored when it was cut off. None of them may be in a
 * piece. There is no version if the source no longer fits their layout, and the scan then serves a fresh start. `load` takes the
 * missing rows, once the stale ones are deleted.
 */
export async function completePartial(
  run: Run,
  stored: Stored,
  stamping: Stamping,
  engine: EngineSettings,
  load?: RowSink['load'],
): Promise<{ scan: Scan; version?: Version }> {
  const now = await readAllRows(stored, stamping, engine, true);
  const request = { run, stored, now, engine, revises: true, load };
  return { scan: now.scan, version: (await whyNoDelta(request)) ? undefined : await writeDelta(request) };
}
