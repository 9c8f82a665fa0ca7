import { sql } from 'kysely';
import type { Session } from '../postgres/session.js';
import { ledgerVersion, migrate } from './migrate.js';

export interface Rehearsed {
  /** Null is the whole database. */
  schemas: string[] | null;
  targetAddress: string;
  targetSchema: string;
}

export interface LastRehearsal extends Rehearsed {
  passed: boolean;
  ageSeconds: number;
  /** Since the last one that passed; null if none has. */
  passedAgeSeconds: number | null;
}

export async function saveRehearsal(
  session: Session,
  { schemas, targetAddress, targetSchema }: Rehearsed,
  passed: boolean,
): Promise<void> {
  await migrate(session);
  await session.query(sql`
    INSERT INTO f2._rehearsals AS r (target_address, target_schema, source_schemas, finished_at, passed_at)
    VALUES (${targetAddress}, ${targetSchema}, ${schemas?.toSorted() ?? []}, now(), CASE WHEN ${passed} THEN now() END)
    ON CONFLICT (target_address, target_schema, source_schemas)
    DO UPDATE SET finished_at = now(), passed_at = coalesce(excluded.passed_at, r.passed_at)`);
}

export async function listRehearsals(session: Session): Promise<LastRehearsal[]> {
  if ((await ledgerVersion(session)) < 4) return [];
  return session.query(sql<LastRehearsal>`
    SELECT to_json(source_schemas) AS schemas, target_address AS "targetAddress", target_schema AS "targetSchema", passed,
      extract(epoch FROM now() - finished_at)::float8 AS "ageSeconds", extract(epoch FROM now() - passed_at)::float8 AS "passedAgeSeconds"
    FROM f2.rehearsals ORDER BY target_address, target_schema, source_schemas`);
}
