import { invalidOption } from '../../core/errors.js';
import { allOf } from '../../core/fds/proving/all-of.js';
import { type InPlacePlan, planInPlace } from '../../work/in-place/admit.js';
import { checkInPlaceOptions, inPlace, type InPlace } from '../../work/in-place/encrypt-in-place.js';
import { displayName } from '../../db/postgres/sql.js';
import { prepare, type Prepared } from '../../work/plan/prepare.js';
import { resume } from '../../work/write/resume/resume.js';
import { Stamping } from '../../work/write/stamps/stamping.js';
import { type PlanSummary, summarize } from '../../work/plan/summary.js';
import { atProvider } from '../../work/write/provider-site.js';
import { publish, type Run } from '../../work/write/publication.js';
import { type SchemaOptions, type WriteOptions, writeRequest, type WriteRequest } from '../../work/write/request.js';
import { publishVersion, warnOfRepeatedGroups } from '../../work/write/write-version.js';
import { type Job, runJob } from '../../db/job/job.js';
import type {
  EngineOptions,
  ForSeveral,
  JobOptions,
  OneOrSeveral,
  SchemeOptions,
  SelectionOptions,
  SeveralResults,
} from '../../db/job/options.js';
import type { EngineSettings } from '../../db/job/settings.js';
import { resultsOf } from '../../db/job/table-choice.js';

export interface EncryptOptions extends JobOptions, WriteOptions, SchemeOptions, SelectionOptions, EngineOptions {
  /** Replace the source table itself by its ciphertext. */
  inPlace?: boolean;
  /** In place, set aside what depends on the table until it is decrypted. */
  cascade?: boolean;
  /** In place, is told what is about to happen before anything is locked, and throws to stop it. */
  confirm?: (plan: InPlacePlan) => Promise<void> | void;
}

export interface EncryptResult extends PlanSummary {
  runId: string;
  /** The encrypted table, and its server and database. */
  target: string;
  targetAddress: string;
  /** In place: the dependents that are gone until the table is decrypted. */
  setAside?: string[];
}

async function confirmedInPlace(
  job: Job,
  request: WriteRequest,
  options: Omit<EncryptOptions, 'table'>,
): Promise<InPlace> {
  const { cascade = false, confirm } = options;
  checkInPlaceOptions(options);
  if (request.keep !== undefined)
    throw invalidOption('A table in place has no earlier versions to keep.', 'Leave --keep out.');
  const confirmed = confirm && (await planInPlace(job, request.choice, cascade));
  if (confirmed?.tables.length) await confirm?.(confirmed);
  return inPlace(job, { ...request, cascade, confirmed });
}

async function encryptAfresh(command: Job, run: Run, engine: EngineSettings): Promise<Prepared> {
  const { job, table, settings } = run;
  const stamping = new Stamping(run);
  const scan = await stamping.scanAll(engine);
  // Step 1 finds the MASs and max sets; steps 2 to 5 group, split, scale, resolve conflicts, add witnesses and fill.
  const [, prepared] = await allOf([stamping.catchUp(), prepare({ job, table, scan, settings, engine })]);
  warnOfRepeatedGroups(command, run, prepared);
  // The rows are shuffled, enciphered, sealed and stored.
  await publishVersion(run, prepared, engine.jobs, stamping);
  return prepared;
}

async function encryptTable(command: Job, run: Run, engine: EngineSettings): Promise<EncryptResult> {
  const prepared = (await resume(run, engine))?.prepared ?? (await encryptAfresh(command, run, engine));
  const { job, record, name, target } = run;
  return { runId: record.runId, target: displayName(name), targetAddress: target.address, ...summarize(job, prepared) };
}

/** Encrypts tables from one snapshot, and replaces their stored versions in one transaction. */
export function encrypt(options: EncryptOptions): Promise<EncryptResult>;
export function encrypt(options: ForSeveral<EncryptOptions> & SchemaOptions): Promise<SeveralResults<EncryptResult>>;
export function encrypt(
  options: EncryptOptions | (ForSeveral<EncryptOptions> & SchemaOptions),
): Promise<OneOrSeveral<EncryptResult>>;
export function encrypt(
  options: EncryptOptions | (ForSeveral<EncryptOptions> & SchemaOptions),
): Promise<OneOrSeveral<EncryptResult>> {
  return runJob(options, async (job) => {
    const request = writeRequest('encrypt', options);
    if (options.cascade && !options.inPlace)
      throw invalidOption('--cascade is for --in-place: a copy disturbs nothing.', 'Leave it out.');
    const here = options.inPlace ? await confirmedInPlace(job, request, options) : undefined;
    const results = await publish(job, request, here ?? atProvider(job, request), (run) =>
      encryptTable(job, run, request.engine),
    );
    if (here) for (const result of results) result.setAside = here.dependents.get(result.target);
    return resultsOf(job, request.choice, results);
  });
}
