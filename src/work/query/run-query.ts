import { isDeepStrictEqual } from 'node:util';
import { loadLines } from '../../db/ddl/plain-table.js';
import { asOwnCode } from '../../db/ddl/replay.js';
import { F2Error } from '../../core/errors.js';
import { askIfOutdated } from '../../db/ledger/consult.js';
import type { Matches } from '../../db/provider/lookup-index/read-index.js';
import type { Manifest } from '../../core/format/manifest/manifest-schema.js';
import { storedRowCount } from '../../core/format/manifest/manifest.js';
import type { MasterKey } from '../../core/format/manifest/master-key.js';
import type { Session } from '../../db/postgres/session.js';
import { displayName } from '../../db/postgres/sql.js';
import { allOf } from '../../core/fds/proving/all-of.js';
import type { Job } from '../../db/job/job.js';
import { reloadedMeanwhile } from '../../db/source/reloads.js';
import { rowsRejected } from '../../db/provider/stored-rows.js';
import type { Naming } from '../../db/provider/target-name.js';
import type { OpenStored } from '../read/open-stored.js';
import { readMatches, readStored } from '../read/read-stored.js';
import { inSourceOrder, spoolRows } from '../read/recover-rows.js';
import { StoredSet } from '../read/stored-set.js';
import type { Answer } from './answer.js';
import { refuseHiddenReads } from './check-functions.js';
import { narrow } from './narrow.js';
import { parseSelect } from './parse-select.js';
import { type Input, resolveQuery } from './resolve-query.js';
import { loadParser } from './sql-text.js';
import { StoredNames } from './stored-names.js';
import { columnsOf, temporaryOf, Workspace } from './workspace.js';

/** How one stored table was read. */
export interface TableRead {
  table: string;
  by: 'index' | 'full';
  /** The stored rows that were fetched, of all that there are. Both count added rows. */
  rows: number;
  storedRows: number;
  /** Those that were decrypted. */
  columns: string[];
}

export interface QueryRequest {
  text: string;
  values: (string | null)[];
  naming: Naming;
  key: MasterKey;
  useIndexes: boolean;
  threads: number;
}

/** An older version is genuine, but its answer would not be. */
async function refuseOutdated(job: Job, { session, manifest }: OpenStored): Promise<void> {
  const problem = (await askIfOutdated(job, session, [manifest]))?.[0];
  if (problem)
    throw new F2Error(
      'mismatch',
      'OUTDATED_VERSION',
      problem,
      'Run the query again, or sync. To query that version all the same, add --no-ledger.',
    );
}

/** The rows are loaded in the source's order, and only once they are proved complete. */
async function loadInput(
  job: Job,
  source: Session,
  input: Input,
  stored: OpenStored,
  matches: Matches | undefined,
  threads: number,
): Promise<TableRead> {
  const { manifest } = stored;
  const columns = columnsOf(input).map(({ name }) => name);
  const wanted = columns.map((name) => manifest.columns.findIndex((column) => column.name === name));
  const batches = matches ? readMatches(job, stored, matches, wanted) : readStored(job, stored, { threads, wanted });
  const spool = await spoolRows(job, stored, batches, false);
  const table = temporaryOf(input);
  const loaded = await job.step('write', spool.rowCount, () =>
    asOwnCode(source, { schemas: [] }, () =>
      loadLines(source, table, [], manifest.encoding, inSourceOrder(job, spool), { freeze: false }),
    ),
  );
  if (loaded !== spool.rowCount)
    throw rowsRejected(`The query's copy of ${displayName(manifest.source)} kept ${loaded} of ${spool.rowCount} rows.`);
  const storedRows = storedRowCount(stored);
  return {
    table: displayName(manifest.source),
    by: matches ? 'index' : 'full',
    rows: matches?.size ?? storedRows,
    storedRows,
    columns,
  };
}

/** Evaluates a query at the source, in a transaction that it then rolls back. */
export async function runQuery(job: Job, source: Session, request: QueryRequest, answer: Answer): Promise<TableRead[]> {
  const { naming, key } = request;
  const [parser, target] = await allOf([loadParser(), job.connect('target')]);
  const parsed = parseSelect(parser, request.text);
  await job.begin(source, 'write');
  await job.begin(target, 'write');
  const names = await StoredNames.list(target, naming, key);
  const resolved = await resolveQuery(job, parser, source, names, parsed);
  const { inputs } = resolved;
  const workspace = new Workspace(source, resolved, request.values);
  const plan = await workspace.prepare(() => names.records());
  await refuseHiddenReads(source, resolved.functions, names);
  // A record shows whether tables that were stored together still are of one version.
  const records = inputs.length > 1 ? await names.records() : names.knownRecords;
  const record = records.find(({ tables }) =>
    inputs.some(({ place }) => place.schema === naming.schema && tables.some(({ name }) => name === place.name)),
  );
  await target.rollBack();
  const choice = { names: [], several: inputs.length > 1 };
  const set = await StoredSet.of(
    job,
    target,
    { tables: inputs.map(({ place }) => place), record },
    { choice, naming, key },
  );
  const read = await set.each(async (turn) => {
    const input = inputs.find(({ place }) => place === turn.name)!;
    const stored = await turn.open();
    const shapeOf = ({ columns }: Manifest): unknown =>
      columns.map(({ name, type, collation }) => [name, type, collation]);
    if (!isDeepStrictEqual(shapeOf(stored.manifest), shapeOf(input.manifest)))
      throw reloadedMeanwhile(target, displayName(turn.name));
    await refuseOutdated(turn.job, stored);
    if (stored.manifest.settings.where !== undefined)
      turn.job.warn(`${displayName(input.manifest.source)} was encrypted with --where, so only those rows are read.`);
    const matches =
      request.useIndexes && !input.isRenamed ? await narrow(parser, source, plan, input.temporary, stored) : undefined;
    const done = await loadInput(turn.job, source, input, stored, matches, request.threads);
    if (turn.job.report !== job.report) job.report.warnings.push(...turn.job.report.warnings);
    return done;
  });
  await set.close();
  await job.step('compare', undefined, () => workspace.run(answer.add));
  await answer.nameTypes(source);
  await source.rollBack();
  return read;
}
