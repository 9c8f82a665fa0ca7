import { createHash } from 'node:crypto';
import { invalidOption } from '../../core/errors.js';
import { MAX_NAME_BYTES, parseName, RESERVED_PREFIX } from '../postgres/names.js';
import type { TableName } from '../postgres/sql.js';
import type { TableOptions } from '../job/options.js';

const DEFAULT_TARGET_SCHEMA = 'f2_encrypted';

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

/** Beside the tables of other schemas: `sales.orders`, and a name for when that is too long or could be another's. */
function qualifiedNames({ schema, name }: TableName): [plain: string, hashed: string] {
  const plain = `${schema}.${name}`;
  const ending = `~${createHash('sha256')
    .update(JSON.stringify([schema, name]))
    .digest('hex')
    .slice(0, 12)}`;
  const kept = Array.from(plain.startsWith(RESERVED_PREFIX) ? plain.slice(1) : plain);
  // A character may be longer in the provider's encoding than in ours.
  const bytes = (): number => kept.reduce((sum, character) => sum + (character < '\x80' ? 1 : 4), ending.length);
  while (bytes() > MAX_NAME_BYTES) kept.shift();
  return [plain, kept.join('').replace(/^_+/, '') + ending];
}

/** The names for tables that may be of several schemas. Those of `public` keep their own. */
export function storedNamesAcross(naming: Naming, tables: TableName[]): TableName[] {
  const ofPublic = new Set(tables.flatMap(({ schema, name }) => (schema === 'public' ? name : [])));
  return tables.map((table) => {
    if (table.schema === 'public') return storedName(naming, table.name);
    const [plain, hashed] = qualifiedNames(table);
    const fits = Buffer.byteLength(plain) <= MAX_NAME_BYTES && !plain.startsWith(RESERVED_PREFIX);
    return storedName(naming, fits && !table.schema.includes('.') && !ofPublic.has(plain) ? plain : hashed);
  });
}

/** Where a run on several schemas has put this table, if one has. `stored` are the names in the target schema. */
export function findQualified(naming: Naming, table: TableName, stored: Set<string>): TableName | undefined {
  if (naming.as !== undefined || table.schema === 'public') return undefined;
  const [plain, hashed] = qualifiedNames(table);
  const name = [hashed, ...(table.schema.includes('.') ? [] : [plain])].find((candidate) => stored.has(candidate));
  return name === undefined ? undefined : { schema: naming.schema, name };
}
