import type { EncryptOptions } from '../../src/index.js';
import { type Prepared, prepare } from '../../src/work/plan/prepare.js';
import { scanTable } from '../../src/work/plan/scan.js';
import { atProvider } from '../../src/work/write/provider-site.js';
import { publish } from '../../src/work/write/publication.js';
import { writeRequest } from '../../src/work/write/request.js';
import { publishVersion } from '../../src/work/write/write-version.js';
import { type Job, runJob } from '../../src/db/job/job.js';

/** Stores a table with genuine seals, but with what the test puts in place of its plan, profile or layout. */
export function encryptAltered(
  options: EncryptOptions,
  alter: (prepared: Prepared, job: Job) => Partial<Prepared> | Promise<Partial<Prepared>>,
) {
  const request = writeRequest('encrypt', options);
  const { engine } = request;
  return runJob(options, (command) =>
    publish(command, request, atProvider(command, request), async (run) => {
      const { job, table, settings } = run;
      const prepared = await prepare({ job, table, scan: await scanTable(job, table, engine), settings, engine });
      await publishVersion(run, { ...prepared, ...(await alter(prepared, job)) }, 1);
    }),
  );
}

export { encryptInFormatTwo } from './format-two.js';
