import { isDeepStrictEqual } from 'node:util';
import { RunKeys } from '../cipher/run-keys.js';
import { captureDefinition } from '../definition/capture.js';
import { listDependents, listTies } from '../definition/dependents.js';
import { rehearseDefinition } from '../definition/replay.js';
import { F2Error, invalidOption, refused } from '../errors.js';
import { storedRowCount } from '../manifest/manifest.js';
import type { StoredSettings } from '../manifest/manifest-schema.js';
import { listColumns, type Relation, requireTable } from '../postgres/catalog.js';
import { makeReadOnlyLike } from '../postgres/grants.js';
import type { Session } from '../postgres/session.js';
import { displayName, type TableName } from '../postgres/sql.js';
import { useCatalogSearchPath } from '../postgres/transaction.js';
import { prepare, type Prepared } from '../prepare/prepare.js';
import { scanTable } from '../prepare/scan.js';
import type { Run } from '../publish/claim-target.js';
import { stage, type Version } from '../publish/publish.js';
import { writeVersion } from '../publish/write-version.js';
import { openManifestOf } from '../recover/open-stored.js';
import { checkStored, matchesSource } from '../recover/read-stored.js';
import type { EngineSettings } from '../runtime/settings.js';
import { fingerprintOf } from '../source/fingerprint.js';
import { describeTable, type OpenTable } from '../source/open-table.js';
import { endGrouping } from '../source/sql-evidence.js';
import { createStore } from '../store/manifest-store.js';
import { createStaging, dropTable, lockTable, renameTable } from '../store/replace-table.js';
import { checkStorable, loadStoredRows } from '../store/stored-table.js';

const NOT_IN_PLACE = {
  target: '--target',
  targetSchema: '--target-schema',
  as: '--as',
  columns: '--columns',
  exclude: '--exclude',
  where: '--where',
};

export function checkInPlaceOptions(options: Partial<Record<keyof typeof NOT_IN_PLACE | 'source', unknown>>): void {
  for (const [name, flag] of Object.entries(NOT_IN_PLACE)) {
    const value = options[name as keyof typeof NOT_IN_PLACE];
    if (value === undefined || (name === 'target' && value === options.source)) continue;
    throw invalidOption(
      `--in-place works on the whole table where it is, so it cannot go with ${flag}.`,
      'Leave one of the two out.',
    );
  }
}

export async function checkStandsAlone(session: Session, table: Relation): Promise<void> {
  const obstacles = [...(await listDependents(session, table.oid)), ...(await listTies(session, table.oid))];
  if (obstacles.length === 0) return;
  const problem = `${displayName(table)} cannot be replaced in place, because these could not be put back: ${obstacles.join('; ')}.`;
  throw refused('HAS_DEPENDENTS', problem, 'Drop or detach them first, or leave out --in-place.');
}

function readBackFailed(): F2Error {
  return new F2Error(
    'mismatch',
    'READ_BACK_FAILED',
    'What was stored does not decrypt to the source.',
    'Nothing was changed. Report this.',
  );
}

/** Both sides are read anew: the stored rows are decrypted, and compared with the table as it is now. */
function proveReversible(
  { job, target }: Run,
  table: OpenTable,
  version: Version,
  staging: TableName,
  threads: number,
): Promise<void> {
  return job.step('check', storedRowCount(version) + version.manifest.rows.source, async () => {
    await checkStored(job, { ...version, session: target, table: staging }, threads);
    const keys = new RunKeys(version.dataKey, table.source.columns.length);
    if (!matchesSource(version, await fingerprintOf(job, table.source, keys))) throw readBackFailed();
  });
}

async function swap(run: Run, table: Relation, version: Version, staging: TableName): Promise<void> {
  const { job, target: session } = run;
  await lockTable(session, table, 'ACCESS EXCLUSIVE');
  await checkStandsAlone(session, table);
  const definition = (version.manifest.definition = await captureDefinition(session, table));
  await createStore(session, table.schema);
  await stage(run, version);
  const readBack = await openManifestOf(session, table, run.key);
  if (!readBack?.dataKey.equals(version.dataKey) || !isDeepStrictEqual(readBack.manifest.definition, definition))
    throw readBackFailed();

  await makeReadOnlyLike(session, table, staging);
  await dropTable(session, table);
  if (!(await rehearseDefinition(session, table, definition))) {
    job.warn('After decrypt, PostgreSQL will word part of the definition differently, as it would after pg_restore.');
  }
  await renameTable(session, staging, table.name);
  await run.record.commit(session);
}

/** One transaction on one connection: it either all happens or none of it does. */
export async function encryptInPlace(run: Run, settings: StoredSettings, engine: EngineSettings): Promise<Prepared> {
  const { job, target: session } = run;
  if (run.found.table.kind !== 'r') {
    throw refused(
      'CANNOT_RESTORE',
      `${displayName(run.name)} is not an ordinary table.`,
      'Encrypt it without --in-place.',
    );
  }
  checkStorable(await listColumns(session, run.found.table.oid));
  // With writers locked out, every query sees the same rows. Readers carry on until the swap.
  await lockTable(session, run.name, 'EXCLUSIVE');
  const relation = await requireTable(session, run.name);
  await checkStandsAlone(session, relation);
  const table = await describeTable({ session, table: relation }, settings);
  const scan = await scanTable(job, table, engine);
  const prepared = await prepare(job, table, scan, settings, engine);

  await endGrouping(session);
  await useCatalogSearchPath(session);
  const names = table.source.columns.map(({ name }) => name);
  const staging = await createStaging(session, relation.schema, names);
  const version = await writeVersion(run, prepared, engine.jobs, (rows) =>
    loadStoredRows(session, staging, names, rows, true),
  );
  await proveReversible(run, table, version, staging, engine.jobs);
  await job.step('commit', undefined, () => swap(run, relation, version, staging));
  return prepared;
}
