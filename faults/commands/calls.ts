// How commands are called, and what comes before them.
import { type Call, required } from '../agent.js';
import { rewrite, type Table } from '../shop.js';
import type { Database, Side } from '../site.js';
import type { Access, Command, View } from './command.js';

// They guard nothing but generated rows on a throwaway server.
export const [KEY, NEW_KEY] = ['01'.repeat(32), '02'.repeat(32)];

export function accessOf({ source, target }: Record<Side, Database>): Access {
  return { source: source.url, target: target.url };
}

export const calling =
  (job: Call['job'], options: object) =>
  (access: Access): Call => ({ job, options: { ...access, key: KEY, ...options } });

export async function setUp(view: View, ...calls: Command['call'][]): Promise<void> {
  for (const call of calls) required('The preparation', await view.lab.agent.perform(call(accessOf(view))));
}

export const one = (table: Table): object => ({ table: `shop.${table}` });
export const inPlace = (table: Table): object => ({ ...one(table), inPlace: true, target: undefined });
export const encryptEach = (tables: readonly Table[], options = {}): Command['call'][] =>
  tables.map((table) => calling('encrypt', { ...one(table), ...options }));
export const ORDERS = ['orders'] as const;
export const SCHEMA = { schema: 'shop' };
export const ALL = { allSchemas: true };
export const syncOrders = calling('sync', one('orders'));
export const verifyOrders = calling('verify', one('orders'));

export const isDelta: Command['isAsNamed'] = ({ mode }) => mode === 'delta';
export const isFull: Command['isAsNamed'] = ({ mode }) => mode === 'full';

export const dropLedger = (view: View): Promise<void> => view.source.run('DROP SCHEMA f2 CASCADE');

/** Stores the earlier rows. */
export function storing(...calls: Command['call'][]): (view: View) => Promise<void> {
  return async (view) => {
    await view.source.run(rewrite('earlier'));
    await setUp(view, ...calls);
    await view.source.run(rewrite('current'));
  };
}
