import { isDeepStrictEqual } from 'node:util';
import { F2Error, refused } from '../errors.js';
import type { TableDefinition } from '../manifest/definition-schema.js';
import { requireTable } from '../postgres/catalog.js';
import { replaceGrants } from '../postgres/grants.js';
import type { Session } from '../postgres/session.js';
import { displayName, type TableName } from '../postgres/sql.js';
import { inSavepoint } from '../postgres/transaction.js';
import { captureDefinition } from './capture.js';
import { keepShape } from './keep-shape.js';

/** Creates a table from its definition, which must be our own capture or come from an authenticated manifest. */
export async function replayDefinition(
  session: Session,
  definition: TableDefinition,
  loadRows?: () => Promise<void>,
): Promise<void> {
  for (const statement of definition.beforeRows) await session.execute(keepShape(statement));
  await loadRows?.();
  for (const statement of definition.afterRows) await session.execute(keepShape(statement));
  for (const { relation, grants } of definition.access) await replaceGrants(session, relation, grants, true);
}

/**
 * Proves, and then undoes, that this role can create the just-dropped table again.
 * Returns whether PostgreSQL then prints it word for word as before.
 */
export async function rehearseDefinition(
  session: Session,
  table: TableName,
  definition: TableDefinition,
): Promise<boolean> {
  const cannot = (why: string): F2Error =>
    refused(
      'CANNOT_RESTORE',
      `${displayName(table)} could not be put back as it is. ${why}`,
      'Encrypt it as a role that can, or not in place.',
    );
  const replayed = await inSavepoint(session, false, async () => {
    await replayDefinition(session, definition);
    return captureDefinition(session, await requireTable(session, table));
  }).catch((error: unknown) => {
    throw error instanceof F2Error && error.sqlState && !error.transient ? cannot(error.problem) : error;
  });
  const outline = ({ beforeRows, afterRows, access }: TableDefinition): unknown => [
    beforeRows.length,
    afterRows.length,
    access,
  ];
  if (!isDeepStrictEqual(outline(replayed), outline(definition)))
    throw cannot('A trial gave it other parts or privileges.');
  return isDeepStrictEqual(replayed, definition);
}
