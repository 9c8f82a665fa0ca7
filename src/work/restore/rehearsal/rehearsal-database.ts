import { refused } from '../../../core/errors.js';
import { quoted } from '../../../db/ddl/kinds/kind.js';
import { isRejection } from '../../../db/ddl/replay.js';
import type { Job } from '../../../db/job/job.js';
import { type AnyNode, parseLast, stringsOf } from '../../../db/postgres/parser.js';
import { ScratchDatabase } from '../scratch-database.js';

async function encodingIn(locale: string): Promise<string> {
  const options = (await parseLast(`CREATE DATABASE d ${locale}`)).CreatedbStmt?.options ?? [];
  const value = options.map((node) => (node as AnyNode).DefElem!).find(({ defname }) => defname === 'encoding')?.arg;
  return value ? `ENCODING ${quoted(stringsOf([value])[0]!)}` : '';
}

/** A server that lacks the source's locale still shows whether the restore works. */
async function create(job: Job, scratch: ScratchDatabase, locale: string): Promise<void> {
  await scratch
    .create(locale)
    .catch(async (error: unknown) => {
      if (!isRejection(error, /^(42809|42601|22023|0A000)$/)) throw error;
      job.warn(`The rehearsal cannot have the source's locale. ${error.problem}`);
      await scratch.create(`${await encodingIn(locale)} LOCALE 'C'`);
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
