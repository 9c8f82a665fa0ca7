import { invalidOption } from '../errors.js';
import { parseName, RESERVED_PREFIX } from '../postgres/names.js';
import type { TableName } from '../postgres/sql.js';
import type { TableOptions } from '../runtime/options.js';

export const DEFAULT_TARGET_SCHEMA = 'f2_encrypted';

export function targetSchemaOf({ targetSchema }: Pick<TableOptions, 'targetSchema'>): string {
  const schema = parseName(targetSchema ?? DEFAULT_TARGET_SCHEMA, '--target-schema');
  if (schema === 'f2') throw invalidOption("The schema f2 is the ledger's.", 'Choose another --target-schema.');
  return schema;
}

/** How tables are named at the provider. */
export interface Naming {
  schema: string;
  as?: string;
  /** Whether the user chose neither. */
  isDefault: boolean;
}

export function namingOf({ targetSchema, as }: Pick<TableOptions, 'targetSchema' | 'as'>): Naming {
  return {
    schema: targetSchemaOf({ targetSchema }),
    as: as === undefined ? undefined : parseName(as, '--as'),
    isDefault: targetSchema === undefined && as === undefined,
  };
}

/** Where the ciphertext of a table of this name goes. */
export function storedName({ schema, as }: Naming, source: string): TableName {
  const name = as ?? source;
  if (name.startsWith(RESERVED_PREFIX)) {
    throw invalidOption(`Table names that begin with ${RESERVED_PREFIX} are f2-pg's own.`, 'Choose another with --as.');
  }
  return { schema, name };
}
