import { F2Error } from '../errors.js';
import { findRelation, type Relation } from '../postgres/catalog.js';
import { parseTableName } from '../postgres/names.js';
import { inSavepoint } from '../postgres/transaction.js';
import type { Job } from '../runtime/job.js';
import { exportSnapshot, lockForReading } from '../source/open-source.js';

/** The server refused this one table, whose own run will meet the same fault and report it. */
function leaveToItsRun(error: unknown): undefined {
  if (error instanceof F2Error && (error.sqlState || error.kind === 'refused')) return undefined;
  throw error;
}

/** Locks the tables, then exports a snapshot that lasts as long as the job. */
export async function holdSnapshot(job: Job, tables: string[]): Promise<string> {
  const session = await job.connect('source');
  const relations: (Relation | undefined)[] = [];
  for (const table of tables) relations.push(await findRelation(session, parseTableName(table)).catch(leaveToItsRun));
  await job.begin(session, 'snapshot');
  for (const relation of relations) {
    if (relation) await inSavepoint(session, true, () => lockForReading(session, relation)).catch(leaveToItsRun);
  }
  return exportSnapshot(session);
}
