import { identifyDatabase } from '../postgres/catalog.js';
import { parseConnectionString } from '../postgres/connection/parse.js';
import type { Session } from '../postgres/session.js';
import type { Job } from './job.js';

/** What the provider's database would get to see, by the flag that names it. */
const EXPOSED = {
  '--source': 'the rows that a query reads are decrypted into it',
  '--rehearse-on': 'a rehearsal restores every row on its server, in plaintext',
  '--ledger': 'the ledger says which rows are added ones, and cannot prove a rollback to those who keep it',
};

/** Whether the owner keeps the ciphertext in a database other than the source. */
function hasProvider({ databases: { source = '', target } }: Job): boolean {
  if (target === undefined) return false;
  if (typeof source !== 'string' || typeof target !== 'string') return source !== target;
  return JSON.stringify(parseConnectionString(source)) !== JSON.stringify(parseConnectionString(target));
}

/** One database may have many addresses. A cluster that was cloned from another has its number, and so looks the same. */
async function isSameDatabase(own: Session, provider: Session): Promise<boolean> {
  if (own.address === provider.address) return true;
  if (own.endpoint.database !== provider.endpoint.database) return false;
  const [a, b] = [await identifyDatabase(own), await identifyDatabase(provider)];
  return a.server !== undefined && a.server === b.server;
}

/**
 * Warns if `own`, which `flag` named and which is trusted with secrets, is the provider's database. Without --target the
 * owner has chosen to keep all in one database, and hears nothing.
 */
export async function warnIfAtProvider(
  job: Job,
  flag: keyof typeof EXPOSED,
  own: Session,
  provider: Session,
): Promise<void> {
  const isApart = flag === '--source' ? job.databases.target !== undefined : hasProvider(job);
  if (isApart && (await isSameDatabase(own, provider)))
    job.warn(`${flag} names the provider's database, ${provider.address}: ${EXPOSED[flag]}. Name one of your own.`);
}
