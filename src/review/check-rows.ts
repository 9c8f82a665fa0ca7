import { RunKeys } from '../cipher/run-keys.js';
import { F2Error } from '../errors.js';
import { formatCount } from '../limits.js';
import { profiledNames, storedProfile, storedRowCount } from '../manifest/manifest.js';
import { findRelation, type Relation } from '../postgres/catalog.js';
import type { Session } from '../postgres/session.js';
import { displayName } from '../postgres/sql.js';
import { profileWithSql } from '../prepare/profile-source.js';
import { checkStored, matchesSource, type Stored } from '../recover/read-stored.js';
import type { Job } from '../runtime/job.js';
import type { EngineSettings } from '../runtime/settings.js';
import { fingerprintOf } from '../source/fingerprint.js';
import { describeSource } from '../source/open-source.js';
import { hasStoredColumns, openTable, profiledSource } from '../source/open-table.js';

const REFRESH = 'Run f2-pg sync to bring the stored table up to date.';

/** Says how the source differs from what was encrypted, or gives a way to profile it if it does not. */
async function compareSource(
  job: Job,
  session: Session,
  stored: Stored,
  engine: EngineSettings,
): Promise<{ change: string } | { sameProfile(): Promise<boolean> }> {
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

  const keys = new RunKeys(dataKey, manifest.columns.length);
  const fingerprint = await job.step('compare', manifest.rows.source, () => fingerprintOf(job, table.source, keys));
  if (!matchesSource(stored, fingerprint)) {
    const counts = `it had ${formatCount(manifest.rows.source)} rows, and has ${formatCount(fingerprint.rows)}`;
    return { change: `The source has changed since the run: the rows of ${name} differ (${counts}). ${REFRESH}` };
  }
  const sameProfile = async (): Promise<boolean> =>
    (await profileWithSql(job, profiledSource(table), fingerprint.rows, engine)).profile.equals(
      storedProfile(manifest),
    );
  return { sameProfile };
}

async function ciphertextHasProfile(
  job: Job,
  stored: Stored & { table: Relation },
  engine: EngineSettings,
): Promise<boolean> {
  const names = profiledNames(stored.manifest);
  const described = await describeSource(stored.session, stored.table, (all) =>
    names.map((name) => all.find((column) => column.name === name)!),
  );
  // The provider's indexes prove nothing to us.
  const { profile } = await profileWithSql(job, { ...described, uniqueKeys: [] }, storedRowCount(stored), engine);
  return profile.equals(storedProfile(stored.manifest));
}

/** What is wrong, by check. A check that passed is there as undefined, and one that was not made is absent. */
export type RowProblems = Partial<Record<'source' | 'dependencies', string | undefined>>;

/**
 * Reads every stored row, and rejects with TAMPERED unless all are genuine. Then it compares them with the source, if
 * it is given a session there, and checks the FDs.
 */
export async function checkRows(
  job: Job,
  stored: Stored & { table: Relation },
  source: Session | undefined,
  engine: EngineSettings,
): Promise<RowProblems> {
  await job.step('check', storedRowCount(stored), () => checkStored(job, stored, engine.jobs));
  const compared = source && (await compareSource(job, source, stored, engine));
  const exact = await job.step('profile', undefined, async () => {
    if (compared && 'sameProfile' in compared && !(await compared.sameProfile())) return false;
    return ciphertextHasProfile(job, stored, engine);
  });
  return {
    ...(compared && { source: 'change' in compared ? compared.change : undefined }),
    dependencies: exact
      ? undefined
      : "The ciphertext's FDs or MASs are not the source's. Encrypt it again, and report this.",
  };
}
