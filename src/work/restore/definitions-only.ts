import { sql } from 'kysely';
import type { SchemaDefinition, SchemaObject } from '../../core/format/manifest/schema-definition.js';
import type { Job } from '../../db/job/job.js';
import type { Session } from '../../db/postgres/session.js';
import { serverFacts } from '../../db/postgres/transaction.js';
import type { LeftOut } from '../read/result.js';
import { Restoration, type Setbacks } from './database/restoration.js';

/** These act on the server or on other servers, and say nothing of a table. */
const BEYOND_TABLES = /^(EVENT TRIGGER|DEFAULT ACL|ACL|DATABASE|PUBLICATION.*|USER MAPPING)$/;

/**
 * Makes a record's objects, with their comments and with no stored rows, owners or grants. Materialized views stay unfilled.
 * The session is in a write transaction, which the caller commits. Returns what could not be made, and warns of nothing.
 */
export async function restoreDefinitions(
  job: Job,
  session: Session,
  stored: SchemaDefinition,
  isWanted: (object: SchemaObject) => boolean = () => true,
): Promise<LeftOut[]> {
  const pick = (objects: SchemaObject[]): SchemaObject[] =>
    objects.flatMap((object) =>
      !BEYOND_TABLES.test(object.kind) && isWanted(object) ? { ...object, access: [] } : [],
    );
  const [beforeRows, afterRows] = [pick(stored.beforeRows), pick(stored.afterRows)];
  const plan = {
    definition: { ...stored, beforeRows, afterRows, populated: [] },
    fillings: [],
    threads: 1,
    wasThere: () => false,
  };
  const { role } = await session.one(sql<{ role: string }>`SELECT current_setting('role') AS role`);
  const server = { role, version: (await serverFacts(session)).version };
  const setbacks: Setbacks = { bare: new Map(), outlines: new Map() };
  await session.execute('SAVEPOINT f2_restore');
  let restoration: Restoration;
  while (!(await (restoration = new Restoration(job, session, server, plan, setbacks)).run()))
    await session.execute('ROLLBACK TO f2_restore');
  return [
    ...stored.leftOut.map((object) => ({ object })),
    ...restoration.shortfall.leftOut([...beforeRows, ...afterRows]),
  ];
}
