import type { Profile } from '../../core/fds/profile.js';
import { type Change, reviseSpooled } from '../../core/fds/spooled/revise.js';
import type { Job } from '../../db/job/job.js';
import type { EngineSettings } from '../../db/job/settings.js';
import type { OpenTable } from '../../db/source/open-table.js';
import { reviseCover } from './profile-bounded.js';
import { agentOptions, profileSpooled } from './profile-spooled.js';
import { type Scan, spooledTable } from './scan.js';

/** Past either of these, profiling afresh is quicker. Each witness set may take a pass over its columns' hashes. */
const MOST_ARRIVED_SHARE = 1 / 4;
const MOST_WITNESS_SETS = 200;

/** Step 1 for a table that has changed since a known profile. It keeps that profile's bound, and sends no query. */
export function reviseProfile(
  job: Job,
  table: OpenTable,
  scan: Scan,
  engine: EngineSettings,
  change: Change,
): Promise<Profile> {
  return job.step('profile', undefined, async () => {
    const spooled = spooledTable(job, table, scan);
    if (change.before.bound !== undefined) return reviseCover(job, spooled, engine, change.before);
    const options = agentOptions(job, spooled, engine);
    const { rowCount } = scan.spool;
    const pays =
      rowCount > options.sampleRows &&
      change.arrived.length <= MOST_ARRIVED_SHARE * rowCount &&
      !(change.anyDeparted && change.before.witnessSets().length > MOST_WITNESS_SETS);
    return pays ? reviseSpooled(spooled, change, options) : (await profileSpooled(job, spooled, engine)).profile;
  });
}
