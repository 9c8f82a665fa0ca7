import { invalidOption } from '../errors.js';
import type { SchemaRecord } from '../manifest/schema-record.js';
import type { Session } from '../postgres/session.js';
import { displayName } from '../postgres/sql.js';
import { StoredSet } from '../stored-reader/stored-set.js';
import { type Claims, readClaims } from '../verify-audit/claims.js';
import { type VerifyResult, verifyTable } from '../verify-audit/verify-table.js';
import { type Job, runJob } from '../runtime/job.js';
import { loadKey } from '../runtime/load-key.js';
import type {
  EngineOptions,
  ForSeveral,
  JobOptions,
  KeyOptions,
  SeveralVerdicts,
  TableOptions,
} from '../runtime/options.js';
import { engineSettings } from '../runtime/settings.js';
import { tableChoice } from '../runtime/table-choice.js';
import { listChosen } from '../source/choose-tables.js';
import { namingOf } from '../store/target-name.js';

export interface VerifyOptions
  extends JobOptions, TableOptions, KeyOptions, Pick<EngineOptions, 'jobs' | 'sampleRows'> {
  /** A provider's `discover` result, or the path of a JSON file that holds it. */
  claims?: string | Claims;
  /** Do not compare with the source, as when it has been dropped. */
  storedOnly?: boolean;
}

export interface SeveralVerified extends SeveralVerdicts<VerifyResult> {
  /** Tables that the source's schema has gained since it was stored. They fail the whole. */
  unstored: string[];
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

async function listUnstored(source: Session, record: SchemaRecord, excluded: string[] = []): Promise<string[]> {
  const stored = new Set(record.tables.map(({ name }) => name));
  const tables = await listChosen(source, record.source.schema, [...record.excluded, ...excluded]);
  return tables.filter(({ name }) => !stored.has(name)).map(displayName);
}

/** Checks stored tables against their seals, the ledger, the source and a provider's claims. A mismatch is a result, not an error. */
export function verify(options: VerifyOptions): Promise<VerifyResult>;
export function verify(options: ForSeveral<VerifyOptions>): Promise<SeveralVerified>;
export function verify(options: VerifyOptions | ForSeveral<VerifyOptions>): Promise<VerifyResult | SeveralVerified>;
export function verify(options: VerifyOptions | ForSeveral<VerifyOptions>): Promise<VerifyResult | SeveralVerified> {
  return runJob(options, async (job) => {
    const [choice, naming, engine] = [tableChoice(options), namingOf(options), engineSettings(options)];
    if (choice.several && options.claims !== undefined)
      throw invalidOption('--claims are about one table.', 'Verify that table by itself.');
    const claims = options.claims === undefined ? undefined : readClaims(options.claims);
    const source = options.storedOnly ? undefined : sourceSessions(job);
    const set = await StoredSet.open(job, choice, naming, await loadKey(job, options));
    const tables = await set.each((turn) => verifyTable(turn, { engine, claims, source }));
    if (!choice.several) return tables[0]!;
    const unstored = set.record && source ? await listUnstored(await source(), set.record, choice.excluded) : [];
    return { ok: unstored.length === 0 && tables.every(({ ok }) => ok), tables, unstored, ...job.report };
  });
}
