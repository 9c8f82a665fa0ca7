import { F2Error } from '../../core/errors.js';
import type { TableName } from '../../db/postgres/sql.js';
import type { ColumnSet } from '../../core/fds/column-set.js';
import type { CodedTable } from '../../core/fds/memory/coded-table.js';
import { profileInMemory } from '../../core/fds/memory/in-memory.js';
import { type Dependency, Profile, type ProfileLimits } from '../../core/fds/profile.js';
import { type Profiled, profileTable, prove, sampleSize } from '../../core/fds/proving/engines.js';
import { Estimator } from '../../core/fds/proving/estimator.js';
import type { Evidence } from '../../core/fds/proving/evidence.js';
import type { ProverOptions } from '../../core/fds/proving/prover.js';
import { SpoolEvidence } from '../../core/fds/spooled/spool-evidence.js';
import type { SpooledTable } from '../../core/fds/spooled/spooled-table.js';
import { MOST_SUSPECTS } from '../../core/fds/spooled/suspects.js';
import type { RowBatch } from '../../core/rows/row-batch.js';
import type { Job } from '../../db/job/job.js';
import type { EngineSettings } from '../../db/job/settings.js';
import { HeldTable } from './held-table.js';
import { roomOf } from './room.js';

/** With more left sides than this to prove, holding the table is quicker than asking about each. */
const MANY_CANDIDATES = 300;
/** The same for left sides on which most rows repeat, since each of those takes a pass over all rows. */
const MANY_CROWDED = 2;
/** An FD that this many of the sample's pairs bear out is likely to hold. */
const CONVINCING_PAIRS = 50;
/** The agent fetches a set's repeated rows while they are at most this share of the table. */
const FETCH_SHARE = 1 / 12;

/** A spooled table, and what the catalog says of it. */
export interface NamedSpool extends SpooledTable {
  name: TableName;
  knownKeys: ColumnSet[];
}

export function agentOptions(
  job: Job,
  { spool, columns, constants, knownKeys }: NamedSpool,
  engine: EngineSettings,
): ProverOptions & { roomBytes: number; knownKeys: ColumnSet[] } {
  const sampleRows = sampleSize(engine.sampleRows, columns.length);
  return {
    sampleRows,
    fetchLimit: Math.ceil(Math.max(sampleRows, Math.min(MOST_SUSPECTS, FETCH_SHARE * spool.rowCount))),
    knownToHold: ({ targets }) => targets & constants,
    signal: job.signal,
    roomBytes: roomOf(engine).question,
    knownKeys,
  };
}

/** The table as codes; undefined if they would take too much memory. */
export async function holdIfItFits(
  job: Job,
  { name, spool, hashes, columns, parse }: NamedSpool,
  engine: EngineSettings,
): Promise<CodedTable | undefined> {
  function* batches(): Generator<RowBatch> {
    for (const chunk of spool.chunks()) yield parse(chunk);
  }
  try {
    const limitMiB = roomOf(engine).codes / 2 ** 20;
    const held = new HeldTable({ table: name }, columns, limitMiB, spool.rowCount);
    for (const block of hashes.blocks([...columns.keys()])) held.survey(block.columns);
    return await held.code(batches(), job);
  } catch (error) {
    if (error instanceof F2Error && error.code === 'TABLE_EXCEEDS_MEMORY') return undefined;
    throw error;
  }
}

function isQuickerHeld(
  { spool, constants }: NamedSpool,
  sample: CodedTable,
  guess: Profile,
  fetchLimit: number,
): boolean {
  const candidates = guess.dependencies().filter(({ targets }) => (targets & ~constants) !== 0n);
  if (candidates.length > MANY_CANDIDATES) return true;
  const estimator = new Estimator(sample, spool.rowCount);
  const isCrowded = ({ lhs }: Dependency): boolean =>
    estimator.pairsOn(lhs) >= CONVINCING_PAIRS && estimator.repeatedRows(lhs) > fetchLimit;
  return candidates.filter(isCrowded).length > MANY_CROWDED;
}

/** A sample that is at hand. */
export interface HeadStart {
  sample: CodedTable;
  /** Its witness sets, if they are known. */
  known?: ColumnSet[];
  limits: ProfileLimits;
}

/** Gives some of the agent's proofs to others. */
export type Help = (agent: Evidence, work: (all: Evidence) => Promise<Profiled>) => Promise<Profiled>;

/** The exact step 1 from the spooled rows, in bounded memory. */
export async function profileSpooled(
  job: Job,
  table: NamedSpool,
  engine: EngineSettings,
  head?: HeadStart,
  withHelp: Help = (agent, work) => work(agent),
): Promise<Profiled> {
  const options = agentOptions(job, table, engine);
  const agent = new SpoolEvidence(table, options);
  const search = { signal: job.signal, limits: head?.limits };
  // The classes of a table that is held whole are known by the spool's order, which another sample lacks.
  if (agent.rowCount <= options.sampleRows)
    return profileTable(await agent.sample(options.sampleRows), { ...search, known: head?.known });
  const sample = head?.sample ?? (await agent.sample(options.sampleRows));
  const guess = head?.known
    ? new Profile(sample.columns.length, head.known, Infinity, head.limits)
    : await profileInMemory(sample, search);
  if (isQuickerHeld(table, sample, guess, options.fetchLimit)) {
    const held = await holdIfItFits(job, table, engine);
    if (held) return profileTable(held, { ...search, known: guess.witnessSets() });
  }
  return withHelp(agent, (evidence) => prove(evidence, sample, guess, options));
}
