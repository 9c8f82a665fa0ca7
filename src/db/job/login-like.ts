import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import os from 'node:os';
import path from 'node:path';
import { type ProgramLogin, programLogin } from '../postgres/connection/client-program.js';
import type { Database } from '../postgres/database.js';
import type { Session } from '../postgres/session.js';
import type { Job } from './job.js';

/** How libpq reaches the server that a session reached. It takes certificates only from a file, which lasts as long as the job. */
export async function loginLike(job: Job, session: Session, database: Database): Promise<Omit<ProgramLogin, 'roots'>> {
  const { keywords, password, roots } = programLogin(session, database);
  if (roots === undefined) return { keywords, password };
  const folder = await mkdtemp(path.join(os.tmpdir(), 'f2-pg-'));
  job.defer(() => rm(folder, { recursive: true, force: true }));
  const sslrootcert = path.join(folder, 'roots.pem');
  await writeFile(sslrootcert, roots);
  return { keywords: { ...keywords, sslrootcert }, password };
}
