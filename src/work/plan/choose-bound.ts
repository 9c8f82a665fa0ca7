import { hasCode, refused } from '../../core/errors.js';
import { LIMITS, formatCount } from '../../core/limits.js';
import type { StoredSettings } from '../../core/format/manifest/settings-schema.js';
import { type Allowance, type CoverSearch, findCheapCover, findCover } from '../../core/fds/bounded/find-cover.js';
import { leftSideCount } from '../../core/fds/bounded/left-sides.js';
import { askingRefuter } from '../../core/fds/bounded/refuters.js';
import { type ColumnSet, has } from '../../core/fds/column-set.js';
import type { CodedTable } from '../../core/fds/memory/coded-table.js';
import { profileInMemory } from '../../core/fds/memory/in-memory.js';
import { type ProfileLimits, Profile } from '../../core/fds/profile.js';
import type { Profiled } from '../../core/fds/proving/engines.js';
import { Job } from '../../db/job/job.js';
import type { EngineSettings } from '../../db/job/settings.js';
import { budgetFor } from '../../core/scheme/settings.js';
import { type OpenTable, profiledSource } from '../../db/source/open-table.js';
import { spooledSearch, sampleOf } from './profile-bounded.js';
import { withServer, profileExactly, unstable } from './profile-source.js';
import { type Scan, spooledTable } from './scan.js';
import { mayAskServer } from './server-share.js';

// Step 1 as --max-lhs asks for it: exact, or exact for short left sides.

/** A table of so few columns cannot have more witness sets than `LEAST_ALLOWED`. */
const ALWAYS_EXACT = 9;
/** The witness sets that `auto` allows whatever the budget. */
const LEAST_ALLOWED = 512;
/** An exact profile is cheap while the sample's stays within these. */
const CHEAP: ProfileLimits = { witnessSets: 5000, fds: 30_000 };
/** All rows may show many more than the sample did, but then `auto` gives up early. */
const PATIENT: ProfileLimits = { witnessSets: 4 * CHEAP.witnessSets, fds: 4 * CHEAP.fds };

export interface Scanned {
  job: Job;
  table: OpenTable;
  scan: Scan;
  settings: StoredSettings;
  engine: EngineSettings;
}

/** Undefined in place of TOO_MANY_DEPENDENCIES. */
export function unlessTooMany<T>(work: Promise<T>): Promise<T | undefined> {
  return work.catch((error: unknown) => {
    if (hasCode(error, 'TOO_MANY_DEPENDENCIES')) return undefined;
    throw error;
  });
}

function allowanceOf({ settings, scan: { spool } }: Scanned): Allowance {
  const { rowCount } = spool;
  return { rowCount, witnessSets: Math.max(LEAST_ALLOWED, budgetFor(settings, rowCount) / 2) };
}

/** The sample's witness sets, if they are cheap to find. */
function cheapSets({ job }: Scanned, sample: CodedTable): Promise<ColumnSet[] | undefined> {
  const trial = profileInMemory(sample, { signal: job.signal, limits: CHEAP });
  return unlessTooMany(trial.then((profile) => profile.withinLimits().witnessSets()));
}

function searchOf({ job, table, scan, engine }: Scanned, sample: CodedTable): CoverSearch {
  const search = spooledSearch(job, spooledTable(job, table, scan), engine, sample);
  if (engine.engine !== 'sql' || !search.withAllRows || !mayAskServer(scan)) return search;
  const share = { rowCount: scan.spool.rowCount, sessionCount: engine.jobs };
  return {
    ...search,
    withAllRows: (_, work) => withServer(job, profiledSource(table), share, (server) => work(askingRefuter(server))),
  };
}

const sampleFrom = ({ job, table, scan, engine }: Scanned): Promise<CodedTable> =>
  sampleOf(spooledTable(job, table, scan), engine);

const withoutClasses = (profile: Profile): Profiled => ({ profile, knownClasses: () => undefined });

/** For a table whose exact profile is out of reach. */
export async function profileCheaply(scanned: Scanned, sample?: CodedTable): Promise<Profiled> {
  const search = searchOf(scanned, sample ?? (await sampleFrom(scanned)));
  return withoutClasses(await findCheapCover(search, allowanceOf(scanned)));
}

/** Whether `auto` would see from the sample alone that the table needs a bound. */
export async function hasOutgrownExact(scanned: Scanned): Promise<boolean> {
  if (scanned.table.profiled.length <= ALWAYS_EXACT) return false;
  const sets = await cheapSets(scanned, await sampleFrom(scanned));
  return !sets || sets.length > allowanceOf(scanned).witnessSets;
}

function warnIfCostly({ job, scan }: Scanned, sets: ColumnSet[] | undefined): void {
  if (sets && sets.length <= Math.max(LEAST_ALLOWED, scan.spool.rowCount / 2)) return;
  const cost = sets ? 'will add more rows than it has' : 'will be slow, and may add more rows than it has';
  job.warn(
    `Keeping every FD of this table ${cost}. --max-lhs auto keeps the short ones, which is quicker and smaller.`,
  );
}

/** Undefined if the table turns out to need a bound. */
async function exactIfItCan(scanned: Scanned, sample: CodedTable): Promise<Profiled | undefined> {
  const { job, table, scan, settings, engine } = scanned;
  const isAuto = settings.maxLhs === 'auto';
  const most = isAuto ? allowanceOf(scanned).witnessSets : Infinity;
  const known = await cheapSets(scanned, sample);
  if (!isAuto) warnIfCostly(scanned, known);
  else if (!known || known.length > most) return undefined;
  const head = { sample, known, limits: isAuto ? PATIENT : LIMITS };
  const find = async (): Promise<Profiled | undefined> => {
    const found = await profileExactly(job, table, scan, engine, head);
    return found.profile.witnessSets().length <= most ? found : undefined;
  };
  return unlessTooMany(find());
}

async function profileUpTo(scanned: Scanned, bound: number): Promise<Profiled> {
  const columnCount = scanned.table.profiled.length;
  if (leftSideCount(columnCount, bound) > LIMITS.leftSides) {
    const problem = `${columnCount} columns give more than ${formatCount(LIMITS.leftSides)} left sides of up to ${bound}.`;
    throw refused('TOO_MANY_DEPENDENCIES', problem, 'Give a lower --max-lhs, or --max-lhs auto.');
  }
  return withoutClasses(await findCover(searchOf(scanned, await sampleFrom(scanned)), bound));
}

async function profileAsAsked(scanned: Scanned): Promise<Profiled> {
  const { job, table, scan, settings, engine } = scanned;
  const { maxLhs } = settings;
  const columnCount = table.profiled.length;
  if (typeof maxLhs === 'number' && maxLhs < columnCount) return profileUpTo(scanned, maxLhs);
  if (typeof maxLhs === 'number' || maxLhs === 'none' || columnCount <= ALWAYS_EXACT)
    return profileExactly(job, table, scan, engine);
  const sample = await sampleFrom(scanned);
  return (await exactIfItCan(scanned, sample)) ?? profileCheaply(scanned, sample);
}

export function profileScanned(scanned: Scanned): Promise<Profiled> {
  const { job, table, scan } = scanned;
  return job.step('profile', undefined, async () => {
    const profiled = await profileAsAsked(scanned);
    // A column wrongly taken for constant would have different values encrypted under one nonce.
    const constants = profiled.profile.constants();
    const agrees = (column: number, index: number): boolean =>
      has(constants, index) === (scan.spool.rowCount === 0 || !!scan.columns[column]!.constant);
    if (!table.profiled.every(agrees)) throw unstable(table.source);
    return profiled;
  });
}

/** A bound is never silent. */
export function warnOfBound(job: Job, maxLhs: number | undefined): void {
  if (maxLhs === undefined) return;
  job.warn(
    `Only the FDs and keys of up to ${maxLhs} ${maxLhs === 1 ? 'column' : 'columns'} are exact: longer ones may seem to hold, and discover stops there. --max-lhs sets this bound.`,
  );
}
