import { F2Error, refused } from '../errors.js';
import type { Session } from '../postgres/session.js';
import { displayName } from '../postgres/sql.js';
import { has } from '../profile/column-set.js';
import { profileByQuestions, type Profiled } from '../profile/proving/engines.js';
import type { Evidence } from '../profile/proving/evidence.js';
import { MixedEvidence } from '../profile/proving/mixed-evidence.js';
import { InconsistentEvidence } from '../profile/proving/prover.js';
import type { Job } from '../runtime/job.js';
import type { EngineSettings } from '../runtime/settings.js';
import { beginReading, exportSnapshot, prepareToRead } from '../source/open-source.js';
import { type OpenTable, profiledSource } from '../source/open-table.js';
import type { Source } from '../source/source.js';
import { SqlEvidence, tuneForGrouping, whileGrouping } from '../source/sql-evidence.js';
import { profileSpooled } from './profile-spooled.js';
import { type Scan, spooledTable } from './scan.js';
import { serverProofs } from './server-share.js';

const MANY_QUERIES = 200;

function unstable({ table }: Source): F2Error {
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
async function withServer(
  job: Job,
  source: Source,
  { rowCount, sessionCount }: { rowCount: number; sessionCount: number },
  work: (server: Evidence) => Promise<Profiled>,
): Promise<Profiled> {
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
  engine: EngineSettings & { maxLhs?: number },
): Promise<Profiled> {
  const sessionCount = rowCount > engine.sampleRows ? engine.jobs : 1;
  return withServer(job, source, { rowCount, sessionCount }, (server) =>
    profileByQuestions(server, engine.sampleRows, job.signal, engine.maxLhs),
  );
}

/** The server groups on the one session that it has, while the agent settles the other candidates. */
function profileMixed(job: Job, table: OpenTable, scan: Scan, engine: EngineSettings): Promise<Profiled> {
  const share = { rowCount: scan.spool.rowCount, sessionCount: 1 };
  return profileSpooled(job, spooledTable(job, table, scan), engine, (agent, work) =>
    withServer(job, profiledSource(table), share, (server) =>
      work(new MixedEvidence(agent, server, serverProofs(share.rowCount))),
    ),
  );
}

/** Step 1 for a scanned table, by any engine. */
export function profileScanned(job: Job, table: OpenTable, scan: Scan, engine: EngineSettings): Promise<Profiled> {
  const { rowCount } = scan.spool;
  const profilers = {
    auto: () => profileMixed(job, table, scan, engine),
    sql: () => profileWithSql(job, profiledSource(table), rowCount, engine),
    memory: () => profileSpooled(job, spooledTable(job, table, scan), engine),
  };
  return job.step('profile', undefined, async () => {
    const profiled = await profilers[engine.engine]();
    // A column wrongly taken for constant would have different values encrypted under one nonce.
    const constants = profiled.profile.constants();
    const agrees = (column: number, index: number): boolean =>
      has(constants, index) === (rowCount === 0 || !!scan.columns[column]!.constant);
    if (!table.profiled.every(agrees)) throw unstable(table.source);
    return profiled;
  });
}
