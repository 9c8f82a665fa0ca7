import { parseLines } from '../../core/rows/copy-text.js';
import { type ColumnSet, columnsOf, has } from '../../core/fds/column-set.js';
import { allOf } from '../../core/fds/proving/all-of.js';
import { type Profiled, sampleSize } from '../../core/fds/proving/engines.js';
import { findSuspects, forEachByHash } from '../../core/fds/spooled/suspects.js';
import { bufferOf } from '../../core/rows/bytes.js';
import { HashSet } from '../../core/rows/hash-set.js';
import { NumberSet } from '../../core/rows/number-set.js';
import type { Job } from '../../db/job/job.js';
import type { EngineSettings } from '../../db/job/settings.js';
import type { TableClasses } from '../../core/scheme/classes.js';
import { ClassCollector } from '../../core/scheme/collect-classes.js';
import { budgetFor, type SchemeSettings } from '../../core/scheme/settings.js';
import { queryClasses } from '../../db/source/class-query.js';
import { type OpenTable, profiledSource } from '../../db/source/open-table.js';
import { whileGrouping } from '../../db/source/sql-evidence.js';
import { rescan, type Scan, spooledTable } from './scan.js';
import { mayAskServer, serverClassQueries } from './server-share.js';

/** Under a budget the planner need not see every class. These bounds keep its memory and time flat. */
const UNDER_BUDGET = {
  classes: 250_000,
  leastPerMas: 10_000,
  bytes: 64 * 2 ** 20,
  masCount: 32,
  rowsTimesMas: 20_000_000,
};

/** A fake class costs two rows or more, so a MAS whose groups need fakes can use only so many classes. */
function classesPerMas(settings: SchemeSettings, rowCount: number): number {
  return Math.max(UNDER_BUDGET.leastPerMas, Math.ceil(budgetFor(settings, rowCount) / 2));
}

/** The agent looks for a MAS's classes until it has met this many repeated rows more than it needs. */
const SPARE_REPEATS = 500_000;

interface Search {
  job: Job;
  table: OpenTable;
  scan: Scan;
  found: Profiled;
  settings: SchemeSettings;
  engine: EngineSettings;
}

function masToPlan({ scan, found: { profile }, settings }: Search): ColumnSet[] {
  if (settings.split === 'all') return [];
  const { masCount, rowsTimesMas } = UNDER_BUDGET;
  const limit = settings.maxOverhead === 'none' ? Infinity : Math.max(masCount, rowsTimesMas / scan.spool.rowCount);
  const constants = profile.constants();
  return profile
    .mas()
    .filter((mas) => mas !== constants)
    .slice(0, limit);
}

function askServer({ job, table, scan }: Search, mas: ColumnSet, limit: number): Promise<Int32Array> {
  const source = profiledSource(table);
  const columns = columnsOf(mas).map((index) => source.columns[index]!);
  const longestRow = scan.columns.reduce((sum, { lengths }) => sum + lengths.longest, 0);
  job.queries++;
  return whileGrouping(source.session, () => queryClasses(source, columns, limit, longestRow));
}

/** By MAS, the `classHash` of the classes to plan with; and the rows that may be in those that are not held. */
async function wantedClasses(
  search: Search,
  sets: ColumnSet[],
): Promise<{ wanted: Map<ColumnSet, Int32Array>; marks: NumberSet }> {
  const { job, table, scan, found, settings, engine } = search;
  const { rowCount } = scan.spool;
  const spooled = spooledTable(job, table, scan);
  // The planner takes the MASs in this order, whichever is found first.
  const wanted = new Map<ColumnSet, Int32Array>(sets.map((mas) => [mas, new Int32Array()]));
  const marks = new NumberSet(rowCount + 1);
  const fitsSample = rowCount <= sampleSize(engine.sampleRows, table.profiled.length);
  const queryCount = { sql: Infinity, memory: 0, auto: fitsSample ? 0 : serverClassQueries(rowCount, !found.coded) }[
    mayAskServer(scan) ? engine.engine : 'memory'
  ];
  // For a held table, these are the server's only queries.
  const asked = sets.filter((mas) => found.coded ?? !found.knownClasses(mas, 0)).slice(0, queryCount);
  const mostPerMas = classesPerMas(settings, rowCount);
  let [room, unbegun] = [settings.maxOverhead === 'none' ? Infinity : UNDER_BUDGET.classes, sets.length];
  /** A MAS holds its whole share of the room until its classes are counted. */
  const take = async (mas: ColumnSet, find: (share: number) => Promise<Int32Array>): Promise<void> => {
    const share = Math.min(mostPerMas, Math.ceil(room / unbegun--));
    const held = Number.isFinite(room) ? share : 0;
    room -= held;
    const known = found.coded && asked.includes(mas) ? undefined : found.knownClasses(mas, share);
    const hashes = known ?? (await find(share));
    room += held - hashes.length;
    if (!(known && found.inKnownClass))
      await forEachByHash(spooled, mas, new HashSet(hashes), (position) => marks.add(position));
    wanted.set(mas, hashes);
    await job.pause();
  };
  const findHere = async (mas: ColumnSet, share: number): Promise<Int32Array> =>
    (await findSuspects(spooled, mas, share + SPARE_REPEATS)).classHashes.subarray(0, share);
  const takeEach = async (some: ColumnSet[], find: typeof findHere): Promise<void> => {
    for (const mas of some) await take(mas, (share) => find(mas, share));
  };
  // The server groups while the agent finds the other MASs' classes.
  await allOf([
    takeEach(asked, (mas, share) => askServer(search, mas, share)),
    takeEach(
      sets.filter((mas) => !asked.includes(mas)),
      findHere,
    ),
  ]);
  return { wanted, marks };
}

/** Finds how often each column's commonest value occurs, where that could matter to step 5. */
async function countCommonest({ job, scan, found, settings }: Search, sets: ColumnSet[]): Promise<void> {
  if (found.coded) {
    found.coded.columns.forEach((column, index) => scan.valueCounts[index]!.takeCodes(column));
    return;
  }
  const floor = settings.alpha * scan.spool.rowCount;
  const grouped = sets.reduce((all, mas) => all | mas, 0n) & ~found.profile.constants();
  const skewed = scan.valueCounts.filter((counts, index) => has(grouped, index) && counts.needsSecondPass(floor));
  if (skewed.length === 0) return;
  for await (const batch of rescan(job, scan)) for (const counts of skewed) counts.secondPass(batch, floor);
}

/** The rest of step 1: the classes of the MASs, with their rows. */
export async function findClasses(search: Search): Promise<TableClasses> {
  const { job, table, scan, found, settings } = search;
  const sets = masToPlan(search);
  const [{ wanted, marks }] = await allOf([wantedClasses(search, sets), countCommonest(search, sets)]);
  const room = settings.maxOverhead === 'none' ? Infinity : UNDER_BUDGET.bytes;
  const collector = new ClassCollector(wanted, found.profile.constants(), table.profiled, room);
  if (sets.length === 0) return collector.finish();
  const mayBeMember = (position: number, index: number): boolean =>
    found.inKnownClass?.[index] === 1 || marks.has(position);
  for (const { view, indexes } of scan.spool.select(mayBeMember)) {
    if (!collector.hasRoom) break;
    collector.add(parseLines(bufferOf(view), scan.columns.length), indexes);
    await job.pause();
  }
  return collector.finish();
}
