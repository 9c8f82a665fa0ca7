import type { Column } from '../postgres/catalog.js';
import type { Database } from '../postgres/database.js';
import { RESERVED_PREFIX } from '../postgres/names.js';
import { createStatement, partName } from '../postgres/normal-form-ddl.js';
import { beginReading, checkReadable, describeSource, prepareToRead } from '../postgres/open-source.js';
import { findColumns, selectColumns } from '../postgres/select-columns.js';
import { countRows, readAllKeys, type Source } from '../postgres/source.js';
import { displayName } from '../postgres/sql.js';
import { namesOf } from '../profile/column-set.js';
import { profileInMemory } from '../profile/in-memory.js';
import { bcnfViolations, thirdNormalForm } from '../profile/normalize.js';
import type { Profile } from '../profile/profile.js';
import { type Job, runJob } from './job.js';
import type { EngineOptions, JobOptions, JobReport, SelectionOptions } from './options.js';
import { type EngineSettings, engineSettings } from './settings.js';
import { HeldTable } from './steps/held-table.js';
import { type FunctionalDependency, nameDependencies, nameFds } from './steps/name-dependencies.js';
import { findTable } from './steps/open-table.js';
import { profileWithSql } from './steps/profile-source.js';
import { expectedRows } from './steps/scan.js';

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

async function profileSource(
  job: Job,
  source: Source,
  engine: EngineSettings,
): Promise<{ rows: number; profile: Profile }> {
  if (engine.engine === 'sql') {
    return job.step('profile', undefined, async () => {
      const rows = await countRows(source);
      return { rows, profile: (await profileWithSql(job, source, rows, engine)).profile };
    });
  }
  const table = await job.step('read', expectedRows(source), async () => {
    const held = new HeldTable(source, [...source.columns.keys()], engine.memoryLimit);
    for await (const batch of readAllKeys(source)) {
      held.add(batch);
      await job.advance(batch.rowCount);
    }
    return held.build();
  });
  return { rows: table.rowCount, profile: await job.step('profile', undefined, () => profileInMemory(table, job)) };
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
    const engine = engineSettings(options);
    const { session, table } = await findTable(job, options.table, options.db === undefined ? 'source' : 'target');
    await beginReading(session, table, job);
    const source = await describeSource(session, table, (all) => pickColumns(all, options), options.where);
    await prepareToRead(source);
    await checkReadable(source);
    const { rows, profile } = await profileSource(job, source, engine);
    await job.disconnect(session);

    const columns = source.columns.map(({ name }) => name);
    const normalization = options.normalize ? normalize(source, profile) : undefined;
    return {
      table: displayName(table),
      rows,
      columns,
      ...nameDependencies(profile, columns),
      normalization,
      queries: job.queries,
      ...job.report,
    };
  });
}
