import { invalidOption } from '../errors.js';
import { parseName, parseTableName, RESERVED_PREFIX } from '../postgres/names.js';
import type { TableName } from '../postgres/sql.js';
import type { TableOptions } from '../runtime/options.js';

export const DEFAULT_TARGET_SCHEMA = 'f2_encrypted';

export function targetSchemaOf({ targetSchema }: Pick<TableOptions, 'targetSchema'>): string {
  const schema = parseName(targetSchema ?? DEFAULT_TARGET_SCHEMA, '--target-schema');
  if (schema === 'f2') throw invalidOption("The schema f2 is the ledger's.", 'Choose another --target-schema.');
  return schema;
}

/** Where a table's ciphertext goes. */
export function targetNameOf(options: TableOptions): TableName {
  const name = options.as === undefined ? parseTableName(options.table).name : parseName(options.as, '--as');
  if (name.startsWith(RESERVED_PREFIX)) {
    throw invalidOption(`Table names that begin with ${RESERVED_PREFIX} are f2-pg's own.`, 'Choose another with --as.');
  }
  return { schema: targetSchemaOf(options), name };
}
