import { type CoverSearch, findCover } from '../../core/fds/bounded/find-cover.js';
import { HeldRefuter, askingRefuter } from '../../core/fds/bounded/refuters.js';
import type { CodedTable } from '../../core/fds/memory/coded-table.js';
import { Profile } from '../../core/fds/profile.js';
import { sampleSize } from '../../core/fds/proving/engines.js';
import { SpoolEvidence } from '../../core/fds/spooled/spool-evidence.js';
import { steadySample } from '../../core/fds/spooled/steady-sample.js';
import { Job } from '../../db/job/job.js';
import type { EngineSettings } from '../../db/job/settings.js';
import { type NamedSpool, holdIfItFits, agentOptions } from './profile-spooled.js';

/** With more questions than this, holding the table is quicker than a pass for each. */
const MANY_QUESTIONS = 12;

export function sampleOf(table: NamedSpool, engine: EngineSettings): Promise<CodedTable> {
  return steadySample(table, sampleSize(engine.sampleRows, table.columns.length));
}

/** The search for a cover of the spooled rows. It sends no query. */
export function spooledSearch(job: Job, table: NamedSpool, engine: EngineSettings, sample: CodedTable): CoverSearch {
  const withAllRows: CoverSearch['withAllRows'] = async (questions, work) => {
    const held = questions > MANY_QUESTIONS ? await holdIfItFits(job, table, engine) : undefined;
    return work(
      held ? new HeldRefuter(held) : askingRefuter(new SpoolEvidence(table, agentOptions(job, table, engine))),
    );
  };
  return { sample, pause: table.pause, ...(sample.rowCount < table.spool.rowCount && { withAllRows }) };
}

/** Step 1 under the bound of an earlier profile. If the table still fits that profile, it is the answer. */
export async function reviseCover(
  job: Job,
  table: NamedSpool,
  engine: EngineSettings,
  before: Profile,
): Promise<Profile> {
  const search = spooledSearch(job, table, engine, await sampleOf(table, engine));
  return findCover(search, before.maxLhs, before.witnessSets());
}
