import { checkTypesExist } from '../../db/ddl/plain-table.js';
import { isRejection } from '../../db/ddl/replay.js';
import { F2Error, hasCode, refused } from '../../core/errors.js';
import { consultLedger, noteRetired, settleRuns } from '../../db/ledger/consult.js';
import type { Part } from '../../core/format/manifest/definition-schema.js';
import type { MasterKey } from '../../core/format/manifest/master-key.js';
import type { Relation } from '../../db/postgres/catalog.js';
import { allowLocking } from '../../db/postgres/grants.js';
import type { Session } from '../../db/postgres/session.js';
import { displayName, isAmong, type TableName } from '../../db/postgres/sql.js';
import { commitWork, serverFacts } from '../../db/postgres/transaction.js';
import type { Job } from '../../db/job/job.js';
import { Refusals } from '../../db/job/refusals.js';
import type { TableChoice } from '../../db/job/table-choice.js';
import { findTables } from '../../db/source/choose-tables.js';
import { claimTable } from '../../db/provider/claim.js';
import { deleteManifest, dropStoreIfEmpty, hasStore } from '../../db/provider/manifest-store.js';
import { dropTable, findShape, lockTable, renameTable, stagingName } from '../../db/provider/stored-table.js';
import { type OpenStored, requireStored } from '../read/open-stored.js';
import { decryptResult, type DecryptResult } from '../read/result.js';
import { Restoration } from '../restore/engine/restoration.js';
import { swapAroundDumps } from './around-dumps.js';
import { checkChangesWhileEncrypted } from './changes-while-encrypted.js';
import { findPointers, repoint } from './pointers.js';
import { about, checkTablesMade, dropStandIn, holds, listUnmade, MAY_BE_NOT_VALID, placeStandIn } from './put-back.js';
import { OTHER_WAY, refillAll } from './refill.js';
import { objectsOf, upgradeDefinition } from './stored-objects.js';
import { writeStores } from './unpublished.js';
import { checkStillPlain, handOver, type Sorted, sortParts } from './waiting.js';

/** The warning is all that is left of the part. */
function warnLeftOut(job: Job, { label, statements, standIn }: Part, why: string): void {
  const steps = [...(standIn?.drop ?? []), ...statements].map((step) => step.replaceAll(/\s*\n\s*/g, ' '));
  job.warn(`Not put back: ${label}. ${why} Keep this, which creates it: ${steps.join('; ')};`);
}

/** Leaves stand-ins for what waits on a table or view that has just come back. */
async function leaveStandIns(job: Job, session: Session, tables: TableName[], sorted: Sorted): Promise<void> {
  const { waiting, lost, encrypted } = sorted;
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
}

/** All tables are created before any is loaded, since a regclass value in one may name another. */
async function swap(job: Job, turns: Job[], stored: OpenStored[], key: MasterKey, threads: number): Promise<void> {
  const { session } = stored[0]!;
  const tables = stored.map(({ table }) => table);
  const definitions = stored.map(({ manifest }) => manifest.definition!);
  const sorted = await sortParts(session, stored);
  const surroundings = { schemas: [...definitions, ...sorted.ready].flatMap(({ schemas = [] }) => schemas) };
  await handOver(session, sorted, key);
  await lockTable(session, tables, 'ACCESS EXCLUSIVE');
  const { objects } = await checkChangesWhileEncrypted(job, session, stored, sorted.ready);
  const pointers = await findPointers(job, session, objects);

  const aside = tables.map(({ schema }) => stagingName(schema));
  for (const [index, table] of tables.entries()) await renameTable(session, table, aside[index]!.name);
  const parts: Part[] = [];
  for (const part of sorted.ready) if (!part.unless || !(await holds(session, part.unless))) parts.push(part);
  const plan = await objectsOf(
    tables.map((table, index) => [table, definitions[index]!]),
    parts,
  );
  const restoration = new Restoration(job, session, surroundings, plan.populated);
  // All stand-ins go first, or a view that is made before another could come to read that one's stand-in.
  const stoodIn = new Set<Part>();
  await restoration.build(async () => {
    for (const part of parts.toReversed())
      if (part.standIn && (await dropStandIn(session, part.standIn).catch(about(part.label)))) stoodIn.add(part);
  });
  await restoration.make(plan.beforeRows, true);
  checkTablesMade(restoration, plan);
  const refills = tables.map((table, index) => ({
    job: turns[index]!,
    table,
    stored: { ...stored[index]!, table: aside[index]! },
  }));
  await refillAll(restoration, refills, threads);
  for (const table of aside) await dropTable(session, table);
  await repoint(
    job,
    session,
    pointers.filter(({ oid }) => tables.some((table) => table.oid === oid)),
  );
  await restoration.makeAfterRows(plan.afterRows);
  await restoration.finish(tables, MAY_BE_NOT_VALID);
  for (const warning of restoration.omissions.warnings()) job.warn(warning);
  await restoration.build(async () => {
    for (const [part, why] of listUnmade(restoration, plan)) {
      warnLeftOut(job, part, why);
      if (stoodIn.has(part)) await placeStandIn(session, part.standIn!).catch(about(part.label));
    }
    await leaveStandIns(job, session, tables, sorted);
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
  if (!(await findShape(session, table))) return undefined;
  await claimTable(session, table);
  await allowLocking(session, table);
  await lockTable(session, table, 'EXCLUSIVE');
  const stored = await requireStored(session, table, key);
  const { manifest } = stored;
  if (!manifest.definition) return undefined;
  await checkTypesExist(session, manifest.columns);
  const definition = await upgradeDefinition(manifest, (await serverFacts(session)).version);
  return { ...stored, manifest: { ...manifest, definition } };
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
  await consultLedger(job, (ledger) => settleRuns(ledger, session));
  const opened = await refusals.checkEach(session, tables, displayName, (table) => openInPlace(session, table, key));
  refusals.throwIfAny();
  const stored = opened.filter((table) => table !== undefined);
  const plain = tables.filter((_, index) => !opened[index]).map(displayName);
  if (stored.length === 0) {
    const problem = `${tables.length === 1 ? `${plain[0]!} was not` : 'None of the tables was'} encrypted in place.`;
    throw refused('NOT_ENCRYPTED', problem, 'To decrypt a copy, use --into or --output.');
  }
  if (plain.length > 0 && !choice.scope) job.warn(`Not encrypted in place, and left alone: ${plain.join(', ')}.`);

  const names = stored.map(({ table }) => displayName(table));
  const turns = job.parts(names, choice.several);
  await swapAroundDumps(job, session, () => swap(job, turns, stored, key, threads)).catch((error: unknown) => {
    if (!isRejection(error)) throw error;
    const problem = `${names.length === 1 ? names[0]! : 'The tables'} cannot be put back as before. ${error.problem}`;
    const remedy = hasCode(error, 'ROW_SECURITY')
      ? `${error.remedy} The table is still encrypted and whole.`
      : `${OTHER_WAY} If one of its functions reads another encrypted table, decrypt the two together.`;
    throw new F2Error('source', 'CANNOT_RESTORE', problem, remedy);
  });
  // Deferred triggers run now.
  await job.step('commit', undefined, () => commitWork(session));
  await job.disconnect(session);
  await noteRetired(
    job,
    session.address,
    stored.map(({ table }) => table),
    'decrypted',
  );
  return stored.map(({ manifest }, index) => decryptResult(turns[index]!, manifest, names[index]!));
}
