import { F2Error, refused } from '../errors.js';
import type { Session } from '../postgres/session.js';
import { displayName } from '../postgres/sql.js';
import { has } from '../profile/column-set.js';
import { profileByQuestions, type Profiled, profileTable } from '../profile/proving/engines.js';
import { InconsistentEvidence } from '../profile/proving/prover.js';
import type { Job } from '../runtime/job.js';
import type { EngineSettings } from '../runtime/settings.js';
import { beginReading, exportSnapshot, prepareToRead } from '../source/open-source.js';
import { type OpenTable, profiledSource } from '../source/open-table.js';
import type { Source } from '../source/source.js';
import { SqlEvidence, tuneForGrouping } from '../source/sql-evidence.js';
import { rescan, type Scan } from './scan.js';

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

/** Step 1 with GROUP BY, in the source's session. */
export async function profileWithSql(
  job: Job,
  source: Source,
  rowCount: number,
  engine: EngineSettings,
): Promise<Profiled> {
  const helpers = await openHelpers(job, source, rowCount > engine.sampleRows ? engine.jobs - 1 : 0);
  const sessions = [source.session, ...helpers];
  for (const session of sessions) await tuneForGrouping(session);
  const evidence = new SqlEvidence(source, rowCount, sessions, () => {
    if (++job.queries === MANY_QUERIES)
      job.warn('This table takes many queries. --engine memory or --fd-columns would be quicker.');
    job.progress(1);
  });
  try {
    return await profileByQuestions(evidence, engine.sampleRows, job.signal);
  } catch (error) {
    throw error instanceof InconsistentEvidence ? unstable(source) : error;
  } finally {
    for (const session of helpers) await job.disconnect(session);
  }
}

/** Step 1 for a scanned table, by either engine. */
export function profileScanned(job: Job, table: OpenTable, scan: Scan, engine: EngineSettings): Promise<Profiled> {
  return job.step('profile', scan.held && scan.spool.rowCount, async () => {
    const coded = await scan.held?.code(rescan(job, scan), job);
    scan.held = undefined;
    coded?.columns.forEach((column, index) => scan.valueCounts[index]!.takeCodes(column));
    const { rowCount } = scan.spool;
    const profiled = await (coded
      ? profileTable(coded, job.signal)
      : profileWithSql(job, profiledSource(table), rowCount, engine));
    // A column wrongly taken for constant would have different values encrypted under one nonce.
    const constants = profiled.profile.constants();
    const agrees = (column: number, index: number): boolean =>
      has(constants, index) === (rowCount === 0 || !!scan.columns[column]!.constant);
    if (!table.profiled.every(agrees)) throw unstable(table.source);
    return profiled;
  });
}
