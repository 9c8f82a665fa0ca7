import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import os from 'node:os';
import path from 'node:path';
import { connectionString, type ProgramLogin, programLogin } from '../postgres/connection/client-program.js';
import { passwordCommandOf } from '../postgres/connection/connect.js';
import { askForPassword } from '../postgres/connection/password-command.js';
import type { Database } from '../postgres/database.js';
import type { Session } from '../postgres/session.js';
import type { Job } from './job.js';

/** libpq takes certificates only from a file, which lasts as long as the job. */
async function keywordsOf(job: Job, { keywords, roots }: ProgramLogin): Promise<ProgramLogin['keywords']> {
  if (roots === undefined) return keywords;
  const folder = await mkdtemp(path.join(os.tmpdir(), 'f2-pg-'));
  job.defer(() => rm(folder, { recursive: true, force: true }));
  const sslrootcert = path.join(folder, 'roots.pem');
  await writeFile(sslrootcert, roots);
  return { ...keywords, sslrootcert };
}

const commandOf = (job: Job, { endpoint }: ProgramLogin): string | undefined =>
  endpoint && passwordCommandOf(endpoint, job.passwords);

/** How a libpq program reaches, right now, the server that an owner's session reached. */
export async function loginLike(
  job: Job,
  session: Session,
  database: Database,
): Promise<Pick<ProgramLogin, 'keywords' | 'password'>> {
  const login = programLogin(session, database);
  const command = commandOf(job, login);
  const password = command ? await askForPassword(command, login.endpoint!, 'source', job.signal) : login.password;
  return { keywords: await keywordsOf(job, login), password };
}

/**
 * The connection string of another database on the server of the job's source, which `session` reached. A command's
 * password is not in it, since that expires: give the job that uses the string `job.passwords`.
 */
export async function otherDatabase(job: Job, session: Session, dbname: string): Promise<string> {
  const login = programLogin(session, job.databases.source ?? '');
  const password = commandOf(job, login) ? undefined : login.password;
  return connectionString({ ...(await keywordsOf(job, login)), dbname, ...(password !== undefined && { password }) });
}
