import { F2Error, refused } from '../errors.js';
import { recorded, type RunRecord } from '../ledger/run-record.js';
import type { RunFacts } from '../ledger/runs.js';
import type { OpenedManifest } from '../manifest/manifest.js';
import type { Manifest } from '../manifest/manifest-schema.js';
import type { MasterKey } from '../manifest/master-key.js';
import { findRelation, identifyDatabase, type Relation } from '../postgres/catalog.js';
import { parseTableName } from '../postgres/names.js';
import type { Session } from '../postgres/session.js';
import { displayName, type TableName } from '../postgres/sql.js';
import { openManifestOf } from '../recover/open-stored.js';
import { type Job, runJob } from '../runtime/job.js';
import { loadKey } from '../runtime/load-key.js';
import type { JobOptions, KeyOptions, TableOptions } from '../runtime/options.js';
import { findTable, type FoundTable } from '../source/open-table.js';
import { checkMayWrite, readManifest } from '../store/manifest-store.js';
import { claimTable, encryptedColumns } from '../store/stored-table.js';
import { targetNameOf } from '../store/target-name.js';

export interface WriteOptions extends TableOptions, KeyOptions {
  /** Replace a table that f2-pg made even if it is another source's, under another key, or damaged. */
  replace?: boolean;
}

/** A run that has the provider's table to itself. */
export interface Run {
  job: Job;
  key: MasterKey;
  record: RunRecord;
  found: FoundTable;
  origin: Manifest['source'];
  /** In the transaction that will hold all of the run's writes. */
  target: Session;
  name: TableName;
  /** The stored table, and its manifest if it can be built on. */
  old?: Relation;
  previous?: OpenedManifest;
}

function describeOrigin(origin: Manifest['source']): string {
  return `${displayName(origin)} of the database "${origin.database}"${origin.server ? ` in cluster ${origin.server}` : ''}`;
}

function sameOrigin(a: Manifest['source'], b: Manifest['source']): boolean {
  const sameServer = !a.server || !b.server || a.server === b.server;
  return sameServer && a.database === b.database && a.schema === b.schema && a.name === b.name;
}

/** Refuses to replace what is not this source's own earlier ciphertext. */
async function inspectOld(run: Run, replace: boolean): Promise<Pick<Run, 'old' | 'previous'>> {
  const { target, name, key, origin } = run;
  const old = await findRelation(target, name);
  if (!old) return {};
  const elsewhere = 'Choose another name with --as or --target-schema';
  if (!(await encryptedColumns(target, old)) || !(await readManifest(target, name))) {
    throw refused(
      'NOT_OURS',
      `${displayName(name)} exists, and is not a table that f2-pg made.`,
      `${elsewhere}, or drop it.`,
    );
  }
  const previous = await openManifestOf(target, name, key).catch((error: unknown) => {
    if (!replace || !(error instanceof F2Error) || error.kind === 'target') throw error;
  });
  if (previous?.manifest.definition) {
    throw refused(
      'OTHER_SOURCE',
      `${displayName(name)} was encrypted in place, so it may be the only copy.`,
      `${elsewhere}.`,
    );
  }
  if (previous && sameOrigin(previous.manifest.source, origin)) return { old, previous };
  if (!previous || replace) return { old };
  const problem = `${displayName(name)} holds ${describeOrigin(previous.manifest.source)}, not ${describeOrigin(origin)}.`;
  throw refused('OTHER_SOURCE', problem, `${elsewhere}. If the source has moved, use --replace.`);
}

function factsBeforeConnecting(command: string, options: TableOptions): Omit<RunFacts, 'agent_host'> {
  const [source, target] = [parseTableName(options.table), targetNameOf(options)];
  return {
    command,
    source_schema: source.schema,
    source_table: source.name,
    target_schema: target.schema,
    target_table: target.name,
  };
}

/** Records a run that could not begin, and rejects with its error. Giving way to another agent is not a run. */
export async function recordFailure(
  command: string,
  options: JobOptions & TableOptions,
  error: unknown,
): Promise<never> {
  if (error instanceof F2Error && error.code === 'RUN_IN_PROGRESS') throw error;
  return runJob(options, (job) =>
    recorded(job, factsBeforeConnecting(command, options), () => Promise.reject(error as Error)),
  );
}

/** Finds the source, claims the target, runs `work`, and records the whole in the ledger. */
export function withClaim<T>(
  job: Job,
  command: string,
  options: WriteOptions & { inPlace?: boolean },
  work: (run: Run) => Promise<T>,
): Promise<T> {
  return recorded(job, factsBeforeConnecting(command, options), async (record) => {
    const key = await loadKey(job, options);
    const found = await findTable(job, options.table);
    const { session, table } = found;
    const origin = { ...(await identifyDatabase(session)), schema: table.schema, name: table.name };
    const name = options.inPlace ? { schema: table.schema, name: table.name } : targetNameOf(options);
    Object.assign(record.facts, {
      source_database: origin.database,
      source_schema: table.schema,
      target_schema: name.schema,
    });

    const target = options.inPlace ? session : await job.connect('target');
    record.facts.target_address = target.address;
    await job.begin(target, 'write');
    await checkMayWrite(target, name.schema);
    await claimTable(target, name);
    await record.start(target);
    const run = { job, key, record, found, origin, target, name };
    const stored = options.inPlace ? {} : await inspectOld(run, options.replace ?? false);
    record.facts.previous_run_id = stored.previous?.manifest.runId;
    return work({ ...run, ...stored });
  });
}
