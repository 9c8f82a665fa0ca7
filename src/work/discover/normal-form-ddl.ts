import type { Column } from '../../db/postgres/catalog.js';
import { quoteName } from '../../db/postgres/sql.js';
import { columnsOf } from '../../core/fds/column-set.js';
import type { Relation } from './normalize.js';

const MAX_INDEX_COLUMNS = 32;
const UNORDERED_TYPES = /^_?(json|jsonpath|xml|point|line|lseg|box|path|polygon|circle|xid|cid|aclitem|refcursor)$/;

function keyClause(key: Column[]): string {
  if (key.length === 0) return '\n  -- constants: this table has one row';
  if (key.length > MAX_INDEX_COLUMNS || key.some(({ builtIn }) => UNORDERED_TYPES.test(builtIn ?? ''))) {
    return '\n  -- its key cannot be indexed';
  }
  const kind = key.every(({ notNull }) => notNull) ? 'PRIMARY KEY' : 'UNIQUE';
  return `,\n  ${kind} (${key.map(({ name }) => quoteName(name)).join(', ')})`;
}

/** Joins a stem and a suffix into a name that PostgreSQL will not cut. The stem is shortened, never the suffix. */
export function fitName(stem: string, suffix: string, maxBytes = 63): string {
  const letters = Array.from(stem);
  while (Buffer.byteLength(letters.join('') + suffix) > maxBytes) letters.pop();
  return letters.join('') + suffix;
}

export function createStatement(name: string, relation: Relation, columns: Column[]): string {
  const pick = (set: bigint): Column[] => columnsOf(set).map((index) => columns[index]!);
  const definitions = pick(relation.columns).map((column) => `  ${quoteName(column.name)} ${column.type}`);
  return `CREATE TABLE ${quoteName(name)} (\n${definitions.join(',\n')}${keyClause(pick(relation.key))}\n);`;
}
