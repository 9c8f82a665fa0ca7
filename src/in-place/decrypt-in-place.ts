import { RunKeys } from '../cipher/run-keys.js';
import { checkTypesExist, loadLines } from '../definition/plain-table.js';
import { replayDefinition } from '../definition/replay.js';
import { F2Error, refused } from '../errors.js';
import { consultLedger, settleRuns } from '../ledger/consult.js';
import type { Manifest } from '../manifest/manifest-schema.js';
import type { MasterKey } from '../manifest/master-key.js';
import { appendLine, parseLines } from '../postgres/copy/text.js';
import { allowLocking } from '../postgres/grants.js';
import { displayName } from '../postgres/sql.js';
import { useCatalogSearchPath, useRoleSearchPath } from '../postgres/transaction.js';
import { requireStored } from '../recover/open-stored.js';
import { matchesSource, type Stored } from '../recover/read-stored.js';
import { inSourceOrder, recoverRows } from '../recover/recover-rows.js';
import { decryptResult, type DecryptResult } from '../recover/result.js';
import { ByteList } from '../rows/bytes.js';
import type { Spool } from '../rows/spool.js';
import type { Job } from '../runtime/job.js';
import { Refusals } from '../runtime/refusals.js';
import type { TableChoice } from '../runtime/table-choice.js';
import { findTables } from '../source/choose-tables.js';
import { fingerprintOf } from '../source/fingerprint.js';
import { describeSource } from '../source/open-source.js';
import type { FoundTable } from '../source/open-table.js';
import { claimTable } from '../store/claim.js';
import { deleteManifest, dropStoreIfEmpty } from '../store/manifest-store.js';
import { describeStored, dropTable, lockTable } from '../store/stored-table.js';
import { checkStandsAlone } from './encrypt-in-place.js';

const OTHER_WAY = 'The table is still encrypted and whole. Mend that, or take its rows out with --into.';

/** The server computes generated columns itself, and takes no value for them. */
async function* withoutGenerated(chunks: AsyncIterable<Buffer>, { columns }: Manifest): AsyncGenerator<Buffer> {
  const kept = [...columns.keys()].filter((index) => !columns[index]!.generated);
  if (kept.length === columns.length) {
    yield* chunks;
    return;
  }
  for await (const chunk of chunks) {
    const batch = parseLines(chunk, columns.length);
    const lines = new ByteList(chunk.length);
    for (let row = 0; row < batch.rowCount; row++) appendLine(lines, batch, row, kept);
    yield lines.bytes();
  }
}

/** Loads the rows, and reads them back: the ciphertext is about to go. */
async function loadAndCheck(job: Job, { session, table }: FoundTable, stored: Stored, spool: Spool): Promise<void> {
  const { manifest, dataKey } = stored;
  const names = manifest.columns.flatMap(({ name, generated }) => (generated ? [] : [name]));
  await useRoleSearchPath(session);
  await job.step('write', spool.rowCount, () =>
    loadLines(session, table, names, manifest.encoding, withoutGenerated(inSourceOrder(job, spool), manifest)),
  );
  await useCatalogSearchPath(session);
  const source = { ...(await describeSource(session, table, (columns) => columns)), encoding: manifest.encoding };
  const fingerprint = await job.step('check', spool.rowCount, () =>
    fingerprintOf(job, source, new RunKeys(dataKey, manifest.columns.length)),
  );
  if (!matchesSource(stored, fingerprint)) {
    const problem = "Restored, the rows would differ: a column's type or a generated column's function has changed.";
    throw new F2Error('mismatch', 'READ_BACK_FAILED', problem, OTHER_WAY);
  }
  await useRoleSearchPath(session);
}

async function decryptOne(job: Job, found: FoundTable, key: MasterKey, threads: number): Promise<DecryptResult> {
  const { session, table } = found;
  const notInPlace = refused(
    'NOT_ENCRYPTED',
    `${displayName(table)} was not encrypted in place.`,
    'To decrypt a copy, use --into or --output.',
  );
  await useCatalogSearchPath(session);
  if (!(await describeStored(session, table))) throw notInPlace;
  await claimTable(session, table);
  await allowLocking(session, table);
  await lockTable(session, table, 'EXCLUSIVE');
  const stored = await requireStored(session, table, key);
  const { manifest } = stored;
  if (!manifest.definition) throw notInPlace;
  await checkStandsAlone(session, stored.table);
  await checkTypesExist(session, manifest.columns);

  const spool = await recoverRows(job, stored, threads, false);
  await dropTable(session, table);
  await deleteManifest(session, table);
  await replayDefinition(session, manifest.definition, () => loadAndCheck(job, found, stored, spool)).catch(
    (error: unknown) => {
      if (!(error instanceof F2Error) || !error.sqlState || error.transient) throw error;
      const problem = `${displayName(table)} cannot be put back as it was. ${error.problem}`;
      throw new F2Error('source', 'CANNOT_RESTORE', problem, OTHER_WAY);
    },
  );
  await dropStoreIfEmpty(session, table.schema);
  return decryptResult(job, manifest, displayName(table));
}

export async function decryptInPlace(
  job: Job,
  choice: TableChoice,
  key: MasterKey,
  threads: number,
): Promise<DecryptResult[]> {
  const session = await job.connect('source');
  const refusals = new Refusals();
  const tables = await findTables(session, choice, refusals);
  refusals.throwIfAny();
  await job.begin(session, 'write');
  await consultLedger(job, (ledger) => settleRuns(ledger, session));
  const results: DecryptResult[] = [];
  for (const [index, part] of job.parts(tables.map(displayName), choice.several).entries()) {
    results.push(await decryptOne(part, { session, table: tables[index]! }, key, threads));
    await part.cleanUp();
  }
  session.ignoreAbort();
  await job.step('commit', undefined, () => session.commit());
  return results;
}
