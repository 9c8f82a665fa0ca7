import { hasCode, invalidOption, printable, refused } from '../../core/errors.js';
import { formatCount, LIMITS } from '../../core/limits.js';
import {
  type DependencyLists,
  type Discovered,
  listDependencies,
  normalForms,
  type NormalForms,
} from '../../work/discover/findings.js';
import {
  DEFAULT_MIN_STRENGTH,
  loadSample,
  type NamedSample,
  nameRules,
  type NearFd,
  onceRepaired,
  parseMinStrength,
  sampledRules,
} from '../../work/discover/near-fds.js';
import { SUGGESTION_MIN_LHS } from '../../work/discover/suggest/suggest.js';
import type { Column } from '../../db/postgres/catalog.js';
import type { Database } from '../../db/postgres/database.js';
import { RESERVED_PREFIX } from '../../db/postgres/names.js';
import { displayName } from '../../db/postgres/sql.js';
import { HeldTable } from '../../work/plan/held-table.js';
import { profileWithSql } from '../../work/plan/profile-source.js';
import { profileInMemory } from '../../core/fds/memory/in-memory.js';
import type { FunctionalDependency } from '../../core/fds/name-dependencies.js';
import { tooMany } from '../../core/fds/too-many.js';
import { hashColumns } from '../../core/rows/row-batch.js';
import { Recording } from '../../core/rows/spill/recording.js';
import { type Job, runJob } from '../../db/job/job.js';
import type { EngineOptions, JobOptions, JobReport, SelectionOptions } from '../../db/job/options.js';
import { engineSettings, type EngineSettings } from '../../db/job/settings.js';
import { describeSource } from '../../db/source/describe-source.js';
import { beginReading, checkReadable, prepareToRead } from '../../db/source/open-source.js';
import { findTable } from '../../db/source/open-table.js';
import { findColumns, selectColumns } from '../../db/source/select-columns.js';
import { copyKeys, countRows, expectedRows, parseKeys, type Source } from '../../db/source/source.js';
import { PACK_PREFIX } from '../../db/provider/stored-cells.js';
import { readStatedFacts } from '../../db/provider/stated-facts.js';

export interface DiscoverOptions extends Omit<JobOptions, 'target' | 'ledger'>, SelectionOptions, EngineOptions {
  /** Spelled as in psql. */
  table: string;
  /** The database, taken for a provider's: the owner's credentials are not sent there. The default is `source`. */
  db?: Database;
  normalize?: boolean;
  /** Find only the FDs and keys of at most this many columns, however many longer ones there are. */
  maxLhs?: number;
  /** Also find the FDs that nearly hold, from the sample of `encrypt --near-fds`. A suggested schema then heeds them. */
  near?: boolean;
  /** With `near`: from 0 to 1. The default is 0.8. */
  minStrength?: number;
}

export interface Normalization extends NormalForms {
  bcnfViolations: FunctionalDependency[];
}

/** Past the limit on FDs its lists are generators, which can be read once and hold nothing in memory. */
export interface LazyDiscoverResult extends DependencyLists, JobReport {
  table: string;
  rows: number;
  columns: string[];
  /** If one was given, or the table was encrypted under one. `mas` then has only the MASs of fewer columns. */
  maxLhs?: number;
  /** If `sync --revise-fds` has stored rows since: the time at which the source had these FDs and keys. */
  fdsAsOf?: string;
  /** With `near`. Each left side is one column, and exact FDs are among them. */
  nearFds?: NearFd[];
  /** With `near`: the strength that they reach. */
  minStrength?: number;
  normalization?: NormalForms;
  queries: number;
}

export interface DiscoverResult extends LazyDiscoverResult {
  fds: FunctionalDependency[];
  keys: string[][];
  normalization?: Normalization;
}

function parseMaxLhs(value: unknown): number | undefined {
  if (value === undefined) return undefined;
  if ((typeof value === 'number' || typeof value === 'string') && /^\d{1,9}$/.test(String(value))) return Number(value);
  const problem = printable(`max-lhs cannot be ${JSON.stringify(value)}.`);
  throw invalidOption(problem, 'Give a whole number of columns, such as 3.');
}

function profiledColumns(selected: Column[], { fdColumns }: DiscoverOptions): Column[] {
  const names = selected.map(({ name }) => name);
  return findColumns(names, fdColumns ?? names, '--fd-columns').map((index) => selected[index]!);
}

interface Search extends EngineSettings {
  maxLhs: number;
}

interface Found extends Discovered {
  rows: number;
  /** The bound that the table was encrypted under. */
  statedBound?: number;
  fdsAsOf?: string;
  near?: NamedSample;
}

/** Unless an engine is chosen, a table that fits in this many MiB is profiled in memory, which is quicker. */
const IN_MEMORY_BY_DEFAULT = 640;

async function inMemory(
  job: Job,
  source: Source,
  { memoryLimit, maxLhs }: Search,
): Promise<Pick<Found, 'rows' | 'profile'>> {
  const held = new HeldTable(source, [...source.columns.keys()], memoryLimit, expectedRows(source));
  const recording = new Recording();
  const hashes: Int32Array[][] = [];
  try {
    await job.step('read', expectedRows(source), async () => {
      for await (const batch of parseKeys(source, recording.record(copyKeys(source)))) {
        hashes.push(hashColumns(batch, [...source.columns.keys()]));
        held.survey(hashes.at(-1)!);
        await job.advance(batch.rowCount);
      }
    });
    return await job.step('profile', undefined, async () => {
      const table = await held.code(parseKeys(source, recording.replay()), job, hashes);
      return { rows: table.rowCount, profile: await profileInMemory(table, { signal: job.signal, maxLhs }) };
    });
  } finally {
    recording.close();
  }
}

async function profileTable(job: Job, options: DiscoverOptions, search: Search): Promise<Found> {
  try {
    const { session, table } = await findTable(job, options.table, options.db === undefined ? 'source' : 'target');
    await beginReading(session, table, job);
    let [stored, selected]: [Column[], Column[]] = [[], []];
    const pick = (all: Column[]): Column[] => {
      if (all.some(({ name }) => name.startsWith(PACK_PREFIX)))
        job.warn("Some of this table's columns are packed together, so their FDs cannot be discovered.");
      stored = all.filter(({ name }) => !name.startsWith(RESERVED_PREFIX));
      selected = selectColumns(stored, options);
      return profiledColumns(selected, options);
    };
    const source = await describeSource(session, table, pick, options.where);
    const { maxLhs: statedBound, fdsAsOf } = await readStatedFacts(session, table);
    const near = options.near
      ? await loadSample(
          session,
          table,
          stored.map(({ name }) => name),
        )
      : undefined;
    const engine = { ...search, maxLhs: Math.min(search.maxLhs, statedBound ?? Infinity) };
    const described = { table: source.table, selected, profiled: source.columns, statedBound, fdsAsOf, near };
    await prepareToRead(source);
    await checkReadable(source);
    if (engine.engine === 'memory') return { ...described, ...(await inMemory(job, source, engine)) };
    return await job.step('profile', undefined, async () => {
      const rows = await countRows(source);
      return { ...described, rows, profile: (await profileWithSql(job, source, rows, engine)).profile };
    });
  } finally {
    await job.disconnectAll();
  }
}

async function profileByBestEngine(job: Job, options: DiscoverOptions, maxLhs: number): Promise<Found> {
  const search = { ...engineSettings(options), maxLhs };
  if (search.engine !== 'auto' || options.sampleRows !== undefined) return profileTable(job, options, search);
  const ifItFits = (memoryLimit: number): Promise<Found | undefined> =>
    profileTable(job, options, { ...search, engine: 'memory', memoryLimit }).catch((error: unknown) => {
      if (!hasCode(error, 'TABLE_EXCEEDS_MEMORY', 'SCRATCH_FAILED')) throw error;
      return undefined;
    });
  const modest = options.memoryLimit ?? Math.min(search.memoryLimit, IN_MEMORY_BY_DEFAULT);
  return (
    (await ifItFits(modest)) ??
    profileTable(job, options, search).catch(async (error: unknown) => {
      // GROUP BY has to list the FDs to prove them. In memory a ciphertext needs no proofs.
      const isWorthMemory = hasCode(error, 'TOO_MANY_DEPENDENCIES') && search.memoryLimit > modest;
      const found = isWorthMemory ? await ifItFits(search.memoryLimit) : undefined;
      if (!found) throw error;
      return found;
    })
  );
}

/** Unlike encrypting, discovering can do with the short FDs alone. */
function pointToMaxLhs(error: unknown): never {
  if (!hasCode(error, 'TOO_MANY_DEPENDENCIES')) throw error;
  const remedy = 'Ask for shorter ones with --max-lhs N, or name the columns whose FDs matter with --fd-columns a,b,c.';
  throw refused(error.code, error.problem, remedy);
}

function discoverLists(options: DiscoverOptions, mayBeLazy: boolean): Promise<LazyDiscoverResult> {
  return runJob({ ...options, target: options.db }, async (job) => {
    const asked = parseMaxLhs(options.maxLhs) ?? Infinity;
    if (options.minStrength !== undefined && !options.near)
      throw invalidOption('--min-strength is for the rules that --near finds.', 'Add --near.');
    const minStrength = parseMinStrength(options.minStrength) ?? DEFAULT_MIN_STRENGTH;
    const reach = Math.max(asked, options.normalize ? SUGGESTION_MIN_LHS : 0);
    const found = await profileByBestEngine(job, options, reach);
    const known = found.profile.upTo(reach);
    const listed = known.upTo(asked);
    const maxLhs = listed.bound;
    if (found.statedBound !== undefined && found.statedBound < asked)
      job.warn(
        `This table was encrypted with --max-lhs ${found.statedBound}, so longer FDs and keys cannot be discovered.`,
      );
    if (!listed.hasAtMost(LIMITS.fds)) {
      if (!mayBeLazy) throw tooMany('minimal FDs and keys', LIMITS.fds);
      job.warn(
        `There are more than ${formatCount(LIMITS.fds)} minimal FDs and keys, so they are listed as they are found. --max-lhs N lists only the short ones.`,
      );
    }
    const columns = found.profiled.map(({ name }) => name);
    const rules = found.near && sampledRules(found.near, columns, known.constants(), minStrength);
    const repaired = rules && onceRepaired(rules, columns.length);
    return {
      table: displayName(found.table),
      rows: found.rows,
      columns,
      ...(maxLhs !== undefined && { maxLhs }),
      ...(found.fdsAsOf !== undefined && { fdsAsOf: found.fdsAsOf }),
      ...listDependencies(listed, columns),
      ...(rules && { nearFds: nameRules(rules, columns), minStrength }),
      normalization: options.normalize ? normalForms({ ...found, profile: known }, listed, repaired) : undefined,
      queries: job.queries,
      ...job.report,
    };
  }).catch(pointToMaxLhs);
}

/** The provider's job: the minimal FDs and keys of any table, plain or encrypted. It needs no key. */
export function discover(options: DiscoverOptions): Promise<DiscoverResult> {
  return discoverLists(options, false) as Promise<DiscoverResult>;
}

/** Like `discover`, but it takes a table with more FDs than can be held in memory. */
export function discoverLazily(options: DiscoverOptions): Promise<LazyDiscoverResult> {
  return discoverLists(options, true);
}
