import { F2Error } from '../errors.js';
import type { Column } from '../postgres/catalog.js';
import type { Database } from '../postgres/database.js';
import { RESERVED_PREFIX } from '../postgres/names.js';
import { displayName } from '../postgres/sql.js';
import { HeldTable } from '../prepare/held-table.js';
import { profileWithSql } from '../prepare/profile-source.js';
import { namesOf } from '../profile/column-set.js';
import { profileInMemory } from '../profile/memory/in-memory.js';
import { type FunctionalDependency, nameDependencies, nameFds } from '../profile/name-dependencies.js';
import type { Profile } from '../profile/profile.js';
import { createStatement, partName } from '../refine/normal-form-ddl.js';
import { bcnfViolations, thirdNormalForm } from '../refine/normalize.js';
import { Recording } from '../rows/recording.js';
import { hashColumn } from '../rows/row-batch.js';
import { type Job, runJob } from '../runtime/job.js';
import type { EngineOptions, JobOptions, JobReport, SelectionOptions } from '../runtime/options.js';
import { engineSettings, type EngineSettings } from '../runtime/settings.js';
import { beginReading, checkReadable, describeSource, prepareToRead } from '../source/open-source.js';
import { findTable } from '../source/open-table.js';
import { findColumns, selectColumns } from '../source/select-columns.js';
import { copyKeys, countRows, expectedRows, parseKeys, type Source } from '../source/source.js';

export interface DiscoverOptions extends Omit<JobOptions, 'target' | 'ledger'>, SelectionOptions, EngineOptions {
  /** Spelled as in psql. */
  table: string;
  /** The database, taken for a provider's: the owner's credentials are not sent there. The default is `source`. */
  db?: Database;
  normalize?: boolean;
}

export interface Normalization {
  /** The minimal FDs whose left side is not a superkey. */
  bcnfViolations: FunctionalDependency[];
  /** A lossless decomposition into third normal form that keeps every FD. */
  relations: { name: string; columns: string[]; key: string[] }[];
  ddl: string;
}

export interface DiscoverResult extends JobReport {
  table: string;
  rows: number;
  columns: string[];
  /** Minimal, as are the keys. */
  fds: FunctionalDependency[];
  keys: string[][];
  mas: string[][];
  normalization?: Normalization;
  queries: number;
}

function pickColumns(all: Column[], options: DiscoverOptions): Column[] {
  const selected = selectColumns(
    all.filter(({ name }) => !name.startsWith(RESERVED_PREFIX)),
    options,
  );
  const names = selected.map(({ name }) => name);
  return findColumns(names, options.fdColumns ?? names, '--fd-columns').map((index) => selected[index]!);
}

interface Found {
  source: Source;
  rows: number;
  profile: Profile;
}

/** Unless an engine is chosen, a table that fits in this many MiB is profiled in memory, which is quicker. */
const IN_MEMORY_BY_DEFAULT = 384;

async function inMemory(job: Job, source: Source, limitMiB: number): Promise<Found> {
  const held = new HeldTable(source, [...source.columns.keys()], limitMiB, expectedRows(source));
  const recording = new Recording();
  const hashes: Int32Array[][] = [];
  try {
    await job.step('read', expectedRows(source), async () => {
      for await (const batch of parseKeys(source, recording.record(copyKeys(source)))) {
        hashes.push(source.columns.map((_, column) => hashColumn(batch, column)));
        held.survey(hashes.at(-1)!);
        await job.advance(batch.rowCount);
      }
    });
    return await job.step('profile', undefined, async () => {
      const table = await held.code(parseKeys(source, recording.replay()), job, hashes);
      return { source, rows: table.rowCount, profile: await profileInMemory(table, job) };
    });
  } finally {
    recording.close();
  }
}

async function profileTable(job: Job, options: DiscoverOptions, engine: EngineSettings): Promise<Found> {
  try {
    const { session, table } = await findTable(job, options.table, options.db === undefined ? 'source' : 'target');
    await beginReading(session, table, job);
    const source = await describeSource(session, table, (all) => pickColumns(all, options), options.where);
    await prepareToRead(source);
    await checkReadable(source);
    if (engine.engine === 'memory') return await inMemory(job, source, engine.memoryLimit);
    return await job.step('profile', undefined, async () => {
      const rows = await countRows(source);
      return { source, rows, profile: (await profileWithSql(job, source, rows, engine)).profile };
    });
  } finally {
    await job.disconnectAll();
  }
}

async function profileByBestEngine(job: Job, options: DiscoverOptions): Promise<Found> {
  const engine = engineSettings(options);
  if (options.engine !== undefined || options.sampleRows !== undefined) return profileTable(job, options, engine);
  const memoryLimit = options.memoryLimit ?? Math.min(engine.memoryLimit, IN_MEMORY_BY_DEFAULT);
  return profileTable(job, options, { ...engine, engine: 'memory', memoryLimit }).catch((error: unknown) => {
    if (!(error instanceof F2Error && ['TABLE_EXCEEDS_MEMORY', 'SCRATCH_FAILED'].includes(error.code))) throw error;
    return profileTable(job, options, engine);
  });
}

function normalize({ table, columns }: Source, profile: Profile): Normalization {
  const names = columns.map(({ name }) => name);
  const parts = thirdNormalForm(profile).map((relation, index) => ({
    relation,
    name: partName(table.name, index + 1),
  }));
  return {
    bcnfViolations: nameFds(bcnfViolations(profile), profile, names),
    relations: parts.map(({ name, relation }) => ({
      name,
      columns: namesOf(relation.columns, names),
      key: namesOf(relation.key, names),
    })),
    ddl: parts.map(({ name, relation }) => createStatement(name, relation, columns)).join('\n\n'),
  };
}

/** The provider's job: the minimal FDs and keys of any table, plain or encrypted. It needs no key. */
export function discover(options: DiscoverOptions): Promise<DiscoverResult> {
  return runJob({ ...options, target: options.db }, async (job) => {
    const { source, rows, profile } = await profileByBestEngine(job, options);
    const columns = source.columns.map(({ name }) => name);
    const normalization = options.normalize ? normalize(source, profile) : undefined;
    return {
      table: displayName(source.table),
      rows,
      columns,
      ...nameDependencies(profile, columns),
      normalization,
      queries: job.queries,
      ...job.report,
    };
  });
}
