import { F2Error, refused } from '../../core/errors.js';
import type { Session } from '../../db/postgres/session.js';
import { displayName } from '../../db/postgres/sql.js';
import type { ProfileLimits } from '../../core/fds/profile.js';
import { profileByQuestions, type Profiled } from '../../core/fds/proving/engines.js';
import { type Evidence, InconsistentEvidence } from '../../core/fds/proving/evidence.js';
import { MixedEvidence } from '../../core/fds/proving/mixed-evidence.js';
import type { Job } from '../../db/job/job.js';
import type { EngineSettings } from '../../db/job/settings.js';
import { beginReading, exportSnapshot, prepareToRead } from '../../db/source/open-source.js';
import { type OpenTable, profiledSource } from '../../db/source/open-table.js';
import type { Source } from '../../db/source/source.js';
import { SqlEvidence, tuneForGrouping, whileGrouping } from '../../db/source/sql-evidence.js';
import { profileSpooled, type HeadStart, type Help } from './profile-spooled.js';
import { type Scan, spooledTable } from './scan.js';
import { mayAskServer, serverProofs } from './server-share.js';

const MANY_QUERIES = 200;

export function unstable({ table }: Source): F2Error {
  const problem = `${displayName(table)} gave different rows to two queries under one snapshot.`;
  return refused(
    'UNSTABLE_SOURCE',
    problem,
    'Avoid volatile functions in a view or in --where, or copy the rows into a table first.',
  );
}

/** More sessions on the same snapshot. Foreign servers do not share it, so a table that may reach one gets none. */
async function openHelpers(job: Job, source: Source, count: number): Promise<Session[]> {
  if (count === 0 || !source.isLocal) return [];
  const options = { lockTimeoutSeconds: job.lockTimeoutSeconds, snapshot: await exportSnapshot(source.session) };
  const helpers: Session[] = [];
  while (helpers.length < count) {
    const session = await job.connect(source.session.side);
    try {
      // A lock request that is queued behind our own lock would keep a waiting helper waiting for good.
      await beginReading(session, source.table, options, false);
    } catch (error) {
      if (!(error instanceof F2Error && error.sqlState === '55P03')) throw error;
      await job.disconnect(session);
      break;
    }
    await prepareToRead({ ...source, session });
    helpers.push(session);
  }
  return helpers;
}

/** Lets `work` question the server, on as many sessions as `sessionCount` and the table allow. */
export async function withServer<T>(
  job: Job,
  source: Source,
  { rowCount, sessionCount }: { rowCount: number; sessionCount: number },
  work: (server: Evidence) => Promise<T>,
): Promise<T> {
  const helpers = await openHelpers(job, source, sessionCount - 1);
  for (const session of helpers) await tuneForGrouping(session);
  let queries = 0;
  const server = new SqlEvidence(source, rowCount, [source.session, ...helpers], () => {
    if (++queries === MANY_QUERIES)
      job.warn('This table takes many queries. --engine auto or --fd-columns would be quicker.');
    job.queries++;
    job.progress(1);
  });
  try {
    return await whileGrouping(source.session, () => work(server));
  } catch (error) {
    throw error instanceof InconsistentEvidence ? unstable(source) : error;
  } finally {
    for (const session of helpers) await job.disconnect(session);
  }
}

/** Step 1 with GROUP BY, in the source's session. */
export function profileWithSql(
  job: Job,
  source: Source,
  rowCount: number,
  engine: EngineSettings & { maxLhs?: number; limits?: ProfileLimits },
): Promise<Profiled> {
  const sessionCount = rowCount > engine.sampleRows ? engine.jobs : 1;
  return withServer(job, source, { rowCount, sessionCount }, (server) =>
    profileByQuestions(server, engine.sampleRows, { signal: job.signal, maxLhs: engine.maxLhs, limits: engine.limits }),
  );
}

/** The exact step 1 for a scanned table, by any engine. */
export function profileExactly(
  job: Job,
  table: OpenTable,
  scan: Scan,
  engine: EngineSettings,
  head?: HeadStart,
): Promise<Profiled> {
  const { rowCount } = scan.spool;
  const source = profiledSource(table);
  if (!mayAskServer(scan)) return profileSpooled(job, spooledTable(job, table, scan), engine, head);
  if (engine.engine === 'sql') return profileWithSql(job, source, rowCount, { ...engine, limits: head?.limits });
  // The server groups on the one session that it has, while the agent settles the other candidates.
  const withServersHelp: Help = (agent, work) =>
    withServer(job, source, { rowCount, sessionCount: 1 }, (server) =>
      work(new MixedEvidence(agent, server, serverProofs(rowCount))),
    );
  return profileSpooled(
    job,
    spooledTable(job, table, scan),
    engine,
    head,
    engine.engine === 'auto' ? withServersHelp : undefined,
  );
}
