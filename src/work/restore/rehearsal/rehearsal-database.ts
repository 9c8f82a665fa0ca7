import { refused } from '../../../core/errors.js';
import { isRejection } from '../../../db/ddl/replay.js';
import type { Job } from '../../../db/job/job.js';
import { ScratchDatabase } from '../scratch-database.js';

/** A server that lacks the source's locale still shows whether the restore works. */
async function create(job: Job, scratch: ScratchDatabase, locale: string): Promise<void> {
  await scratch
    .create(locale)
    .catch(async (error: unknown) => {
      if (!isRejection(error, /^(42809|42601|22023|0A000)$/)) throw error;
      job.warn(`The rehearsal cannot have the source's locale. ${error.problem}`);
      await scratch.create(`${/^ENCODING '\w+'/.exec(locale)?.[0] ?? ''} LOCALE 'C'`);
    })
    .catch((error: unknown) => {
      if (!isRejection(error)) throw error;
      throw refused(
        'CANNOT_REHEARSE',
        `No scratch database can be made. ${error.problem}`,
        'Give the role CREATEDB, or name another server with --rehearse-on.',
      );
    });
}

/** On the server of the job's source. `work` gets its connection string. `locale` is from an authenticated record. */
export async function withScratchDatabase<T>(
  job: Job,
  locale: string,
  work: (database: string) => Promise<T>,
): Promise<T> {
  const scratch = await ScratchDatabase.reserve(job, 'rehearsal');
  try {
    await create(job, scratch, locale);
    return await work(scratch.connection);
  } finally {
    await scratch.drop();
  }
}
