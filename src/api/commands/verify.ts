import type { Differences } from '../../db/ddl/database/compare.js';
import { invalidOption } from '../../core/errors.js';
import { consultLedger } from '../../db/ledger/consult.js';
import { saveRehearsal } from '../../db/ledger/rehearsals.js';
import { type SchemaRecord, sourceOf } from '../../core/format/manifest/schema-record.js';
import type { Database } from '../../db/postgres/database.js';
import type { Session } from '../../db/postgres/session.js';
import { displayName, isAmong } from '../../db/postgres/sql.js';
import { compareWithRecord } from '../../work/restore/rehearsal/read-definitions.js';
import { type Rehearsal, rehearse } from '../../work/restore/rehearsal/rehearse.js';
import { type Job, runJob } from '../../db/job/job.js';
import { loadKey } from '../../db/job/load-key.js';
import type {
  AsOfOptions,
  EngineOptions,
  ForSeveral,
  JobOptions,
  KeyOptions,
  SeveralVerdicts,
  TableOptions,
} from '../../db/job/options.js';
import { engineSettings } from '../../db/job/settings.js';
import { choiceOfRecord, isTakenBy, tableChoice, type TableChoice } from '../../db/job/table-choice.js';
import { listScope } from '../../db/source/list-scope.js';
import { namingOf } from '../../db/provider/target-name.js';
import { StoredSet } from '../../work/read/stored-set.js';
import { type Claims, readClaims } from '../../work/check/claims.js';
import { type VerifyResult, verifyTable } from '../../work/check/verify-table.js';

export interface VerifyOptions
  extends JobOptions, TableOptions, KeyOptions, AsOfOptions, Pick<EngineOptions, 'jobs' | 'sampleRows'> {
  /** A provider's `discover` result, or the path of a JSON file that holds it. */
  claims?: string | Claims;
  /** Do not compare with the source, as when it has been dropped. It is the default with `asOf`. */
  storedOnly?: boolean;
}

/** For `schema` and `allSchemas` only. */
export interface RehearsalOptions {
  /** Also restore into a scratch database on the source's server, compare it with what was stored, and drop it. */
  rehearse?: boolean;
  /** A database on the server to rehearse on instead. It implies `rehearse`. */
  rehearseOn?: Database;
  /** The program that reads definitions. The default is a fitting pg_dump on the PATH. */
  pgDump?: string;
}

type SeveralOptions = ForSeveral<VerifyOptions> & RehearsalOptions;

export interface SeveralVerified extends SeveralVerdicts<VerifyResult> {
  /** Tables that the source's schema has gained since it was stored. They fail the whole. */
  unstored: string[];
  /** How the source's definitions differ from the stored ones, if they were compared. Any difference fails the whole. */
  definitions?: Differences;
  rehearsal?: Rehearsal;
}

/** Gives each table the same session. Each is read under a snapshot of its own, taken once it is locked. */
function sourceSessions(job: Job): () => Promise<Session> {
  let session: Session | undefined;
  return async () => {
    if (!session?.isUsable) {
      if (session) await job.disconnect(session);
      session = await job.connect('source');
    } else if (session.inTransaction) await session.rollBack();
    return session;
  };
}

async function listUnstored(source: Session, record: SchemaRecord, choice: TableChoice): Promise<string[]> {
  const { scope, excluded } = choiceOfRecord(record);
  const [isStored, isTaken] = [isAmong(record.tables.map((table) => sourceOf(record, table))), isTakenBy(choice)];
  return (await listScope(source, scope, excluded)).tables
    .filter((table) => isTaken(table) && !isStored(table))
    .map(displayName);
}

async function compareSourceDefinitions(
  job: Job,
  record: SchemaRecord,
  choice: TableChoice,
  pgDump?: string,
): Promise<Differences | undefined> {
  const found = await job.step('compare', undefined, () =>
    compareWithRecord(job, record, choice, { strictness: 'exact', pgDump }),
  );
  if (typeof found !== 'string') return found;
  job.warn(`The definitions are not compared with the source's. ${found}`);
  return undefined;
}

async function rehearseAndRecord(
  job: Job,
  set: StoredSet,
  { rehearseOn, pgDump }: RehearsalOptions,
  threads: number,
): Promise<Rehearsal> {
  const rehearsal = await rehearse(job, set, { on: rehearseOn ?? job.databases.source, threads, pgDump });
  const { schemas } = set.choice.scope!;
  const subject = {
    schemas: schemas === 'all' ? null : schemas,
    targetAddress: set.address,
    targetSchema: set.tables[0]!.schema,
  };
  await consultLedger(job, (ledger) => saveRehearsal(ledger, subject, rehearsal.ok));
  return rehearsal;
}

export const asksToRehearse = ({ rehearse: isAsked = false, rehearseOn }: RehearsalOptions): boolean =>
  isAsked || rehearseOn !== undefined;

export function checkRehearsal({ scope }: TableChoice, options: RehearsalOptions): void {
  if (asksToRehearse(options) && !scope)
    throw invalidOption('--rehearse restores whole schemas.', 'Give --all-schemas or --schema NAME.');
}

/** Checks stored tables against their seals, the ledger, the source and a provider's claims. A mismatch is a result, not an error. */
export function verify(options: VerifyOptions): Promise<VerifyResult>;
export function verify(options: SeveralOptions): Promise<SeveralVerified>;
export function verify(options: VerifyOptions | SeveralOptions): Promise<VerifyResult | SeveralVerified>;
export function verify(options: VerifyOptions | SeveralOptions): Promise<VerifyResult | SeveralVerified> {
  return runJob(options, async (job) => {
    const [choice, naming, engine] = [tableChoice(options), namingOf(options), engineSettings(options)];
    const rehearsing = options as RehearsalOptions;
    checkRehearsal(choice, rehearsing);
    if (choice.several && options.claims !== undefined)
      throw invalidOption('--claims are about one table.', 'Verify that table by itself.');
    const claims = options.claims === undefined ? undefined : readClaims(options.claims);
    const { storedOnly, asOf } = options;
    const source = (storedOnly ?? asOf !== undefined) ? undefined : sourceSessions(job);
    const set = await StoredSet.open(job, choice, naming, await loadKey(job, options), { asOf, isLenient: true });
    const tables = await set.each((turn) => verifyTable(turn, { engine, claims, source }));
    if (!choice.several) return tables[0]!;
    const { record } = set;
    const unstored = record && source ? await listUnstored(await source(), record, choice) : [];
    const definitions = record && source && (await compareSourceDefinitions(job, record, choice, rehearsing.pgDump));
    const rehearsal = asksToRehearse(rehearsing)
      ? await rehearseAndRecord(job, set, rehearsing, engine.jobs)
      : undefined;
    const isSame = unstored.length === 0 && Object.values({ ...definitions }).flat().length === 0;
    return {
      ok: isSame && rehearsal?.ok !== false && tables.every(({ ok }) => ok),
      tables,
      unstored,
      definitions,
      rehearsal,
      ...job.report,
    };
  });
}
