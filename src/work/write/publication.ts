// The one path of every command that writes ciphertext: claim the tables, work on each, and commit them together.
import { hasCode, invalidOption } from '../../core/errors.js';
import { newRecord, RunLog } from '../../db/ledger/run-log.js';
import { WHOLE_SCHEMA } from '../../db/ledger/runs.js';
import { formatCount } from '../../core/limits.js';
import type { IndexedColumn } from '../../db/provider/lookup-index/index-keys.js';
import type { StoredSettings } from '../../core/format/manifest/settings-schema.js';
import { onlySchema } from '../../core/format/manifest/schema-record.js';
import { identifyDatabase } from '../../db/postgres/catalog.js';
import { checkLockSlots } from '../../db/postgres/lock-slots.js';
import { parseTableName } from '../../db/postgres/names.js';
import type { Session } from '../../db/postgres/session.js';
import { displayName, type TableName } from '../../db/postgres/sql.js';
import { hasWritten } from '../../db/postgres/transaction.js';
import type { Job } from '../../db/job/job.js';
import { loadKey } from '../../db/job/load-key.js';
import { Refusals } from '../../db/job/refusals.js';
import { prepareToRead } from '../../db/source/open-source.js';
import { claimTable } from '../../db/provider/claim.js';
import { checkMayWrite, listManifestNames } from '../../db/provider/manifest-store.js';
import { findQualified, type Naming, storedName, storedNamesAcross } from '../../db/provider/target-name.js';
import { planIndexes } from './indexes.js';
import type { WriteRequest } from './request.js';
import type { Admitted, ClaimedTable, Destination, Publication, Site } from './site.js';
import type { Census } from '../../db/provider/delta-rows.js';
import { StoreEntries } from '../../db/provider/entries.js';
import { isTableChange } from '../../db/source/reloads.js';

/** A table's turn. */
export interface Run extends Admitted, Pick<Publication, 'key' | 'target' | 'log' | 'entries'> {
  settings: StoredSettings;
  indexed: IndexedColumn[];
  site: Site;
  inPlace: boolean;
  reshuffle: boolean;
  /** Whether the stored table has the rows that its manifest counts. One query answers for all the tables. */
  census(): Promise<Census>;
  /** Call it before a delta deletes rows, with the number of source rows among them. Returns whether they move to the history. */
  beginDeleting(departing: number): Promise<boolean>;
  /** Call it when the table's rows are no longer needed from the source. */
  leaveSource(): Promise<void>;
}

/** Until the tables are found, a failure is recorded under the names that were given. */
function logOf(job: Job, { command, choice, naming }: WriteRequest): RunLog {
  const schemas = choice.scope?.schemas;
  const named = schemas
    ? (schemas === 'all' ? [WHOLE_SCHEMA] : schemas).map((schema) => ({ schema, name: WHOLE_SCHEMA }))
    : choice.names.map(parseTableName);
  const records = named.map(({ schema, name }) => {
    const target = storedName(naming, name);
    const facts = {
      source_schema: schema,
      source_table: name,
      target_schema: target.schema,
      target_table: target.name,
    };
    return newRecord({ command, ...facts }, job.report);
  });
  return new RunLog(job, records);
}

/** Records a run that could not begin, and rejects with its error. Giving way to another agent is not a run. */
export function recordFailure(job: Job, request: WriteRequest, error: unknown): Promise<never> {
  const fail = (): Promise<never> => Promise.reject(error as Error);
  return hasCode(error, 'RUN_IN_PROGRESS') ? fail() : logOf(job, request).around(fail);
}

function refuseSharedNames(claims: ClaimedTable[], refusals: Refusals): void {
  const firstOf = new Map<string, ClaimedTable>();
  for (const claim of claims) {
    const name = displayName(claim.name);
    const first = firstOf.get(name);
    if (!first) firstOf.set(name, claim);
    else {
      const problem = `${displayName(first.relation)} and ${displayName(claim.relation)} would both be stored as ${name}.`;
      refusals.add(
        displayName(claim.relation),
        invalidOption(
          problem,
          'Store their schemas with --schema or --all-schemas, or give each a --target-schema of its own.',
        ),
      );
    }
  }
}

/** A claim, and a new table with its type, its TOAST table and that one's index. */
const LOCKS_A_TABLE = 5;

function usualNames({ choice: { scope }, naming }: WriteRequest, tables: TableName[]): TableName[] {
  if (scope && onlySchema(scope.schemas) === undefined) return storedNamesAcross(naming, tables);
  return tables.map(({ name }) => storedName(naming, name));
}

/** A table that was stored with several schemas stays where it is, however it is named later. */
async function keepQualifiedNames(target: Session, naming: Naming, claims: ClaimedTable[]): Promise<void> {
  if (claims.every(({ relation }) => relation.schema === 'public')) return;
  const stored = new Set(await listManifestNames(target, naming.schema));
  for (const { relation } of claims) if (relation.schema === 'public') stored.delete(relation.name);
  for (const claim of claims) {
    claim.name = findQualified(naming, claim.relation, stored) ?? claim.name;
    claim.record.facts.target_table = claim.name.name;
  }
}

/** Before any snapshot, so that of two runs the one with the older snapshot can never write last. */
async function claimTables(
  job: Job,
  request: WriteRequest,
  destination: Destination,
  log: RunLog,
): Promise<[Publication, ClaimedTable[]]> {
  const { command, choice, naming } = request;
  const key = await loadKey(job, request.key);
  const source = await job.connect('source');
  const refusals = new Refusals();
  const relations = await destination.choose(source, refusals, key);
  if (!choice.several) refusals.throwIfAny();
  const database = await identifyDatabase(source);
  const names = destination.inPlace
    ? relations.map(({ schema, name }) => ({ schema, name }))
    : usualNames(request, relations);
  const claims = job.parts(relations.map(displayName), choice.several).map((part, index): ClaimedTable => {
    const relation = relations[index]!;
    const origin = { ...database, schema: relation.schema, name: relation.name };
    const name = names[index]!;
    const from = { source_database: origin.database, source_schema: origin.schema, source_table: origin.name };
    const record = newRecord({ command, ...from, target_schema: name.schema, target_table: name.name }, part.report);
    return { job: part, record, relation, origin, name };
  });
  log.records = claims.map(({ record }) => record);
  const target = destination.inPlace ? source : await job.connect('target');
  for (const { facts } of log.records) facts.target_address = target.address;
  await job.begin(target, 'write');
  for (const schema of new Set(claims.map(({ name }) => name.schema))) await checkMayWrite(target, schema);
  if (!destination.inPlace) await keepQualifiedNames(target, naming, claims);
  refuseSharedNames(claims, refusals);
  await checkLockSlots(target, LOCKS_A_TABLE * claims.length, `Storing ${formatCount(claims.length)} tables`);
  await claimTable(
    target,
    claims.map(({ name }) => name),
  );
  await log.start(target);
  return [
    { job, key, source, target, origin: database, entries: new StoreEntries(target, naming.schema), log, refusals },
    claims,
  ];
}

async function publishOnce<Result>(
  job: Job,
  request: WriteRequest,
  destination: Destination,
  work: (run: Run) => Promise<Result>,
): Promise<Result[]> {
  const log = logOf(job, request);
  let site: Site;
  const results = await log.around(async () => {
    const [shared, claims] = await claimTables(job, request, destination, log);
    const { key, target, entries, refusals } = shared;
    site = destination.open(shared);
    const tables = await site.admit(claims);
    const indexed = await planIndexes(shared, tables);
    refusals.throwIfAny();

    const results: Result[] = [];
    let left: Promise<void> | undefined;
    const leaveSource = (): Promise<void> => (left ??= site.leaveSource());
    for (const admitted of tables) {
      const { source, settings, warnings } = admitted.table;
      const run: Run = {
        ...admitted,
        ...{ settings, key, target, log, entries, site },
        indexed: indexed.get(admitted) ?? [],
        inPlace: destination.inPlace,
        reshuffle: request.reshuffle,
        census: () => site.census!(admitted),
        beginDeleting: (departing) => site.beginDeleting!(admitted, departing),
        leaveSource: admitted === tables.at(-1) ? leaveSource : () => Promise.resolve(),
      };
      await admitted.job.turn(async () => {
        for (const warning of warnings) admitted.job.warn(warning);
        await prepareToRead(source);
        results.push(await work(run));
        await entries.flushIfLarge();
      });
    }
    await leaveSource();
    await job.step('commit', undefined, async () => {
      await site.finish();
      await entries.flush();
      if (await hasWritten(target)) await log.commit(target);
    });
    return results;
  });
  await site!.conclude?.();
  return results;
}

const ATTEMPTS = 3;

/**
 * Gives each table a turn under one snapshot, and then commits what they wrote, all or nothing. If a table is dropped or
 * replaced before the first turn, it finds the tables again.
 */
export async function publish<Result>(
  job: Job,
  request: WriteRequest,
  destination: Destination,
  work: (run: Run) => Promise<Result>,
): Promise<Result[]> {
  const start = { mayRepeat: !destination.inPlace && request.snapshot === undefined };
  for (let attempt = 1; ; attempt++) {
    try {
      return await publishOnce(job, request, destination, (run) => {
        start.mayRepeat = false;
        return work(run);
      });
    } catch (error) {
      if (!start.mayRepeat || attempt === ATTEMPTS || !isTableChange(error)) throw error;
    }
  }
}
