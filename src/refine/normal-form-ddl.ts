import type { Column } from '../postgres/catalog.js';
import { quoteName } from '../postgres/sql.js';
import { columnsOf } from '../profile/column-set.js';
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

/** `orders_1`, `orders_2` and so on. The stem is cut, never the number, to stay within 63 bytes. */
export function partName(table: string, number: number): string {
  const letters = Array.from(table);
  while (Buffer.byteLength(`${letters.join('')}_${number}`) > 63) letters.pop();
  return `${letters.join('')}_${number}`;
}

export function createStatement(name: string, relation: Relation, columns: Column[]): string {
  const pick = (set: bigint): Column[] => columnsOf(set).map((index) => columns[index]!);
  const definitions = pick(relation.columns).map((column) => `  ${quoteName(column.name)} ${column.type}`);
  return `CREATE TABLE ${quoteName(name)} (\n${definitions.join(',\n')}${keyClause(pick(relation.key))}\n);`;
}
