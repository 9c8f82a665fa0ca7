import { RunKeys } from '../cell-cipher/run-keys.js';
import { listFamily } from '../definition/family.js';
import { keepShape } from '../definition/keep-shape.js';
import { checkTypesExist, loadLines } from '../definition/plain-table.js';
import { isRejection, restoreAccess, runAll, withDefinitionPath } from '../definition/replay.js';
import { F2Error, refused } from '../errors.js';
import { consultLedger, settleRuns } from '../ledger/consult.js';
import type { Part } from '../manifest/definition-schema.js';
import type { Manifest } from '../manifest/manifest-schema.js';
import type { MasterKey } from '../manifest/master-key.js';
import { type Relation, requireTable } from '../postgres/catalog.js';
import { appendLine, parseLines } from '../postgres/copy/text.js';
import { allowLocking } from '../postgres/grants.js';
import type { Session } from '../postgres/session.js';
import { displayName, type TableName } from '../postgres/sql.js';
import { setLocal, useCatalogSearchPath, useRoleSearchPath } from '../postgres/transaction.js';
import { ByteList } from '../rows/bytes.js';
import type { Spool } from '../rows/spill/spool.js';
import type { Job } from '../runtime/job.js';
import { Refusals } from '../runtime/refusals.js';
import type { TableChoice } from '../runtime/table-choice.js';
import { findTables } from '../source/choose-tables.js';
import { fingerprintOf } from '../source/fingerprint.js';
import { describeSource, prepareToRead } from '../source/open-source.js';
import { claimTable } from '../store/claim.js';
import { deleteManifest, dropStoreIfEmpty, hasStore } from '../store/manifest-store.js';
import { describeStored, dropTable, lockTable, renameTable, stagingName } from '../store/stored-table.js';
import { type OpenStored, requireStored } from '../stored-reader/open-stored.js';
import { matchesSource, type Stored } from '../stored-reader/read-stored.js';
import { inSourceOrder, recoverRows } from '../stored-reader/recover-rows.js';
import { decryptResult, type DecryptResult } from '../stored-reader/result.js';
import { swapAroundDumps } from './around-dumps.js';
import { withKeysAsParts } from './first-format.js';
import { checkMeanwhile } from './meanwhile.js';
import { findPointers, repoint } from './pointers.js';
import { about, placeStandIn, putBack, refreshViews, warnLeftOut } from './put-back.js';
import { isAmong } from './set-aside.js';
import { listCatchAlls, setLogged, writeStores } from './unpublished.js';
import { checkStillPlain, handOver, type Sorted, sortParts } from './waiting.js';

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

async function load(job: Job, session: Session, table: Relation, manifest: Manifest, spool: Spool): Promise<void> {
  const family = await listFamily(session, [table.oid]);
  // Subscribers still have these rows.
  const isPublished =
    (
      await listCatchAlls(
        session,
        family.map(({ schema }) => schema),
      )
    ).length > 0;
  const hidden = family.filter(({ kind, persistence }) => isPublished && kind === 'r' && persistence === 'p');
  const names = manifest.columns.flatMap(({ name, generated }) => (generated ? [] : [name]));
  const lines = withoutGenerated(inSourceOrder(job, spool), manifest);
  await setLogged(session, hidden, false);
  await withDefinitionPath(session, manifest.definition!.schemas ?? [], () =>
    loadLines(session, table, names, manifest.encoding, lines, { freeze: table.kind === 'r' }),
  );
  await setLogged(session, hidden, true);
}

/** Loads the rows, and reads them back: the ciphertext is about to go. */
async function restoreRows(job: Job, name: TableName, stored: Stored, threads: number): Promise<void> {
  const { session, manifest, dataKey } = stored;
  const spool = await recoverRows(job, stored, threads, false);
  const table = await requireTable(session, name);
  await job.step('write', spool.rowCount, () => load(job, session, table, manifest, spool));
  const source = { ...(await describeSource(session, table, (columns) => columns)), encoding: manifest.encoding };
  await prepareToRead(source);
  const fingerprint = await job.step('check', spool.rowCount, () => fingerprintOf(job, source, new RunKeys(dataKey)));
  await useCatalogSearchPath(session);
  if (!matchesSource(stored, fingerprint)) {
    const problem = `Restored, the rows of ${displayName(name)} would differ: a column's type or a generated column's function has changed.`;
    throw new F2Error('mismatch', 'READ_BACK_FAILED', problem, OTHER_WAY);
  }
}

/** Puts back what is ready, and leaves stand-ins for what waits on a table or view that has just come back. */
async function restoreParts(job: Job, session: Session, tables: TableName[], sorted: Sorted): Promise<Part[]> {
  const { ready, waiting, lost, encrypted } = sorted;
  const created = await putBack(job, session, ready);
  const [isBack, isEncrypted] = [isAmong(tables), isAmong(encrypted)];
  const isGone = isAmong(lost.map(([, table]) => table));
  for (const { standIn, label } of [...waiting, ...lost.map(([part]) => part)]) {
    if (standIn?.needs.some(isBack) && !standIn.needs.some((table) => isEncrypted(table) || isGone(table)))
      await placeStandIn(session, standIn).catch(about(label));
  }
  for (const [part, table] of lost) warnLeftOut(job, part, `There is no table ${displayName(table)}.`);
  if (waiting.length > 0) {
    const labels = waiting.map(({ label }) => label).join('; ');
    job.warn(`Still set aside, for the sake of ${encrypted.map(displayName).join(', ')}: ${labels}.`);
  }
  return created;
}

/** All tables are created before any is loaded, since a regclass value in one may name another. */
async function swap(job: Job, turns: Job[], stored: OpenStored[], key: MasterKey, threads: number): Promise<void> {
  const { session } = stored[0]!;
  const tables = stored.map(({ table }) => table);
  const definitions = stored.map(({ manifest }) => manifest.definition!);
  const sorted = await sortParts(session, stored);
  const schemas = [...definitions, ...sorted.ready].flatMap(({ schemas = [] }) => schemas);
  await handOver(session, sorted, key);
  await lockTable(session, tables, 'ACCESS EXCLUSIVE');
  const { objects } = await checkMeanwhile(job, session, stored, sorted.ready);
  const pointers = await findPointers(job, session, objects);

  const aside = tables.map(({ schema }) => stagingName(schema));
  for (const [index, table] of tables.entries()) await renameTable(session, table, aside[index]!.name);
  const eachTable = async (work: (index: number) => Promise<void>): Promise<void> => {
    for (const [index, table] of tables.entries()) await work(index).catch(about(`table ${displayName(table)}`));
  };
  await withDefinitionPath(session, schemas, () =>
    eachTable((index) => runAll(session, definitions[index]!.beforeRows.map(keepShape))),
  );
  await eachTable(async (index) => {
    await restoreRows(turns[index]!, tables[index]!, { ...stored[index]!, table: aside[index]! }, threads);
    await dropTable(session, aside[index]!);
    await turns[index]!.cleanUp();
  });
  await repoint(
    job,
    session,
    pointers.filter(({ oid }) => tables.some((table) => table.oid === oid)),
  );
  await withDefinitionPath(session, schemas, async () => {
    await eachTable((index) => runAll(session, definitions[index]!.afterRows.map(keepShape)));
    const created = await restoreParts(job, session, tables, sorted);
    await eachTable((index) => restoreAccess(session, definitions[index]!.access));
    await refreshViews(job, session, created);
  });
  await repoint(
    job,
    session,
    pointers.filter(({ oid }) => !tables.some((table) => table.oid === oid)),
  );
  await checkStillPlain(session, sorted);

  await writeStores(session, tables, async () => {
    for (const table of tables) await deleteManifest(session, table);
  });
  for (const schema of new Set(tables.map(({ schema }) => schema)))
    if (await hasStore(session, schema)) await dropStoreIfEmpty(session, schema);
}

/** Claims and locks a table, if it was encrypted in place. */
async function openInPlace(session: Session, table: Relation, key: MasterKey): Promise<OpenStored | undefined> {
  if (!(await describeStored(session, table))) return undefined;
  await claimTable(session, table);
  await allowLocking(session, table);
  await lockTable(session, table, 'EXCLUSIVE');
  const stored = await requireStored(session, table, key);
  const { manifest } = stored;
  if (!manifest.definition) return undefined;
  await checkTypesExist(session, manifest.columns);
  return { ...stored, manifest: { ...manifest, definition: withKeysAsParts(manifest.definition, manifest) } };
}

/** Of several tables, the plain ones are left as they are. */
export async function decryptInPlace(
  job: Job,
  choice: TableChoice,
  key: MasterKey,
  threads: number,
): Promise<DecryptResult[]> {
  const session = await job.connect('source');
  const refusals = new Refusals();
  const tables = await findTables(session, choice, refusals);
  await job.begin(session, 'write');
  await session.execute(setLocal({ jit: 'off' }));
  await consultLedger(job, (ledger) => settleRuns(ledger, session));
  const [stored, plain]: [OpenStored[], string[]] = [[], []];
  for (const table of tables) {
    const opened = await refusals.check(session, displayName(table), () => openInPlace(session, table, key));
    if (opened) stored.push(opened);
    else plain.push(displayName(table));
  }
  refusals.throwIfAny();
  if (stored.length === 0) {
    const problem = `${tables.length === 1 ? `${plain[0]!} was not` : 'None of the tables was'} encrypted in place.`;
    throw refused('NOT_ENCRYPTED', problem, 'To decrypt a copy, use --into or --output.');
  }
  if (plain.length > 0 && choice.schema === undefined)
    job.warn(`Not encrypted in place, and left alone: ${plain.join(', ')}.`);

  const names = stored.map(({ table }) => displayName(table));
  const turns = job.parts(names, choice.several);
  await swapAroundDumps(job, session, () => swap(job, turns, stored, key, threads)).catch((error: unknown) => {
    if (!isRejection(error)) throw error;
    const problem = `${names.length === 1 ? names[0]! : 'The tables'} cannot be put back as before. ${error.problem}`;
    throw new F2Error('source', 'CANNOT_RESTORE', problem, OTHER_WAY);
  });
  // Deferred triggers run now.
  await useRoleSearchPath(session);
  session.ignoreAbort();
  await job.step('commit', undefined, () => session.commit());
  return stored.map(({ manifest }, index) => decryptResult(turns[index]!, manifest, names[index]!));
}
