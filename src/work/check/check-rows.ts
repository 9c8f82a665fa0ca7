import { RunKeys } from '../../core/format/cipher/run-keys.js';
import { F2Error } from '../../core/errors.js';
import { formatCount } from '../../core/limits.js';
import { storedProfile, storedRowCount } from '../../core/format/manifest/manifest.js';
import { findRelation, type Relation } from '../../db/postgres/catalog.js';
import type { Session } from '../../db/postgres/session.js';
import { displayName } from '../../db/postgres/sql.js';
import { scanTable, spooledTable } from '../plan/scan.js';
import type { RowBatch } from '../../core/rows/row-batch.js';
import type { Job } from '../../db/job/job.js';
import type { EngineSettings } from '../../db/job/settings.js';
import { addToFingerprint } from '../../db/source/fingerprint.js';
import { hasStoredColumns, openTable } from '../../db/source/open-table.js';
import { checkStored, matchesSource, type Stored } from '../read/read-stored.js';
import { profileCiphertext, profileToConfirm } from './profile-ciphertext.js';

const REFRESH = 'Run f2-pg sync to bring the stored table up to date.';

/** Says how the source differs from what was encrypted, or whether it has the manifest's profile if it does not. */
async function compareSource(
  job: Job,
  session: Session,
  stored: Stored,
  engine: EngineSettings,
): Promise<{ change: string } | { sameProfile: boolean }> {
  const { manifest, dataKey } = stored;
  const name = displayName(manifest.source);
  const relation = await findRelation(session, manifest.source);
  if (!relation)
    return {
      change: `The source ${name} is not in ${session.address}. To check the stored table alone, use --stored-only.`,
    };
  const table = await openTable(job, { session, table: relation }, manifest.settings).catch((error: unknown) => {
    if (!(error instanceof F2Error && ['COLUMN_NOT_FOUND', 'RESERVED_COLUMN', 'NO_COLUMNS'].includes(error.code)))
      throw error;
  });
  if (!table || !hasStoredColumns(table, manifest))
    return { change: `The source has changed since the run: ${name} has other columns. ${REFRESH}` };

  const keys = new RunKeys(dataKey);
  const fingerprint = { rows: 0, sum: 0n };
  const digest = (batch: RowBatch): void => addToFingerprint(fingerprint, keys.digests(batch));
  const scan = await scanTable(job, table, engine, digest, 'compare');
  if (!matchesSource(stored, fingerprint)) {
    const counts = `it had ${formatCount(manifest.rows.source)} rows, and has ${formatCount(fingerprint.rows)}`;
    return { change: `The source has changed since the run: the rows of ${name} differ (${counts}). ${REFRESH}` };
  }
  // Rows have changed since the FDs were revised, so those need not be the source's now.
  if (manifest.fdsAsOf !== undefined) return { sameProfile: true };
  const [spooled, claimed] = [spooledTable(job, table, scan), storedProfile(manifest)];
  const profile = await job.step('profile', undefined, () => profileToConfirm(job, spooled, engine, claimed));
  return { sameProfile: profile.equals(claimed) };
}

/** What is wrong, by check. A check that passed is there as undefined, and one that was not made is absent. */
export type RowProblems = Partial<Record<'source' | 'dependencies', string | undefined>>;

/**
 * Reads every stored row, and rejects with TAMPERED unless all are genuine. Then it compares them with the source, if
 * it is given a session there, and checks the FDs. Neither server is asked to group.
 */
export async function checkRows(
  job: Job,
  stored: Stored & { table: Relation },
  source: Session | undefined,
  engine: EngineSettings,
): Promise<RowProblems> {
  // The earlier rows of a column that has stopped being constant still share their cell, as no witness set says.
  const isBetweenRevisions = stored.manifest.columns.some(({ constant }) => constant?.until !== undefined);
  if (isBetweenRevisions) await job.step('check', storedRowCount(stored), () => checkStored(job, stored, engine.jobs));
  const found = isBetweenRevisions ? undefined : await profileCiphertext(job, stored, engine);
  const compared = source && (await compareSource(job, source, stored, engine));
  const problems: RowProblems = compared ? { source: 'change' in compared ? compared.change : undefined } : {};
  if (!found) return problems;
  const exact =
    found.equals(storedProfile(stored.manifest)) && (!compared || 'change' in compared || compared.sameProfile);
  const problem = "The ciphertext's FDs or MASs are not the source's. Encrypt it again, and report this.";
  return { ...problems, dependencies: exact ? undefined : problem };
}
