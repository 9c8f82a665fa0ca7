import { sql } from 'kysely';
import { createPlainTable, loadLines } from '../../../db/ddl/plain-table.js';
import { F2Error, refused } from '../../../core/errors.js';
import type { SchemaObject } from '../../../core/format/manifest/schema-definition.js';
import { RESERVED_PREFIX } from '../../../db/postgres/names.js';
import type { Session } from '../../../db/postgres/session.js';
import { tableId } from '../../../db/postgres/sql.js';
import { define } from '../../../db/postgres/transaction.js';
import { HEADING_PLACE } from '../../../db/source/large-objects.js';
import { inSourceOrder } from '../../read/recover-rows.js';
import type { Load } from '../engine/load-rows.js';

const PIECES = { schema: 'pg_temp', name: `${RESERVED_PREFIX}large_objects` };

/**
 * Makes the large objects under their own numbers, which the tables' rows refer to, and reads them back. Returns them with
 * the statements for their comments, owners and grants. Call it under the catalog's search path.
 */
export async function restoreLargeObjects(session: Session, { job, version, spool }: Load): Promise<SchemaObject[]> {
  const { columns, encoding } = version.manifest;
  const pieces = tableId(PIECES);
  await createPlainTable(session, PIECES, columns, false);
  await job.step('write', spool.rowCount, () =>
    loadLines(session, PIECES, [], encoding, inSourceOrder(job, spool), { freeze: false }),
  );
  const [taken] = await session.query(
    sql<{ object: number }>`SELECT object FROM ${pieces} JOIN pg_largeobject_metadata ON oid = object::oid LIMIT 1`,
  );
  if (taken)
    throw refused(
      'ALREADY_EXISTS',
      `${session.address} already has the large object ${taken.object}.`,
      'Restore into an empty database: decrypt never overwrites.',
    );
  const headings = await session.query(sql<{ object: number; statements: string[] }>`
    SELECT lo_create(object::oid) AS object, data::json AS statements FROM ${pieces} WHERE place = ${HEADING_PLACE}`);
  const contents = sql`(SELECT object::oid, place, decode(data, 'base64') AS bytes FROM ${pieces} WHERE place >= 0) AS contents`;
  await session.query(sql`SELECT count(lo_put(object, place, bytes)) FROM ${contents}`);
  const differing = await session.query(
    sql`SELECT FROM ${contents} WHERE lo_get(object, place, length(bytes)) <> bytes LIMIT 1`,
  );
  if (differing.length > 0)
    throw new F2Error(
      'mismatch',
      'READ_BACK_FAILED',
      'Restored, a large object would differ. Nothing was restored.',
      'Take the rows out with --output.',
    );
  await define(session, sql`DROP TABLE ${pieces}`);
  return headings.map(({ object, statements }) => ({
    kind: 'LARGE OBJECT',
    name: String(object),
    sql: '',
    comments: [],
    access: statements,
  }));
}
