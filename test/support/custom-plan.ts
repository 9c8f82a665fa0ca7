import { type Prepared, prepare } from '../../src/prepare/prepare.js';
import { scanTable } from '../../src/prepare/scan.js';
import { atProvider } from '../../src/publish/provider-site.js';
import { publish } from '../../src/publish/publication.js';
import { writeRequest } from '../../src/publish/request.js';
import { publishVersion } from '../../src/publish/write-version.js';
import type { EncryptOptions } from '../../src/index.js';
import { type Job, runJob } from '../../src/runtime/job.js';
import type { Plan } from '../../src/scheme/plan.js';

/** Stores a table with genuine seals, but by a plan that the test makes. */
export function encryptWithPlan(options: EncryptOptions, planOf: (job: Job, prepared: Prepared) => Promise<Plan>) {
  const request = writeRequest('encrypt', options);
  return runJob(options, (command) =>
    publish(command, request, atProvider(command, request), async (run) => {
      const { job, table, settings } = run;
      const prepared = await prepare(job, table, await scanTable(job, table, request.engine), settings, request.engine);
      await publishVersion(run, { ...prepared, plan: await planOf(job, prepared) }, 1);
    }),
  );
}
