import { sql } from 'kysely';
import type { Session } from '../postgres/session.js';

export interface Request {
  id: string;
  /** As the caller spelled it. */
  table: string;
  state: 'pending' | 'unmatched';
}

/** A request stays open until its run has ended, so that none is lost with an agent that dies. */
export function listOpenRequests(session: Session): Promise<Request[]> {
  return session.query(sql<Request>`
    SELECT request_id AS id, table_name AS table, state FROM f2._requests WHERE finished_at IS NULL ORDER BY requested_at`);
}

/** An unmatched request stays open: another agent may have that table. */
export async function answerRequest(
  session: Session,
  id: string,
  state: 'unmatched' | 'succeeded' | 'failed',
  runId?: string,
): Promise<void> {
  await session.query(sql`
    UPDATE f2._requests SET state = ${state}, run_id = ${runId ?? null}, finished_at = CASE WHEN ${state !== 'unmatched'} THEN now() END
    WHERE request_id = ${id} AND finished_at IS NULL`);
}
