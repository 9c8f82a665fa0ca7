// The commands that write, on a store with one version.
import { readdirSync } from 'node:fs';
import path from 'node:path';
import { type Table, TABLES } from '../shop.js';
import {
  accessOf,
  ALL,
  calling,
  dropLedger,
  encryptEach,
  inPlace,
  isDelta,
  isFull,
  KEY,
  NEW_KEY,
  one,
  ORDERS,
  SCHEMA,
  setUp,
  storing,
  syncOrders,
} from './calls.js';
import type { Command, Observed, State, View } from './command.js';
import {
  atProvider,
  checkSource,
  decrypted,
  decryptToCsv,
  each,
  expectVersion,
  observeKey,
  observeRestored,
} from './observe.js';

function bothWays(suffix: string, table: Table, options = {}, neighbours?: string): Command[] {
  const [encrypt, decrypt] = [
    calling('encrypt', { ...inPlace(table), ...options }),
    calling('decrypt', inPlace(table)),
  ];
  const shared = { writes: 'source', source: 'replaces', isLocal: true, neighbours } as const;
  return [
    {
      ...shared,
      name: `encrypt-${suffix}`,
      refusesWith: 'RESERVED_COLUMN',
      call: encrypt,
      observe: async (view) => [(await checkSource(view)).includes(table) ? 'new' : 'old'],
      undo: decrypt,
    },
    {
      ...shared,
      name: `decrypt-${suffix}`,
      refusesWith: 'NOT_ENCRYPTED',
      prepare: (view) => setUp(view, encrypt),
      call: decrypt,
      observe: async (view) => [(await checkSource(view)).includes(table) ? 'old' : 'new'],
    },
  ];
}

async function observeLedger(view: View): Promise<State[]> {
  await checkSource(view);
  const tables = await view.source.column(`SELECT tablename FROM pg_tables WHERE schemaname = 'f2'`);
  if (tables.length === 0) return ['old'];
  const [version] = await view.source.column<number>('SELECT max(version) FROM f2._migrations');
  if (version !== readdirSync(path.join(view.lab.equipment.build, 'migrations')).length)
    throw new Error('The ledger is half installed.');
  return ['new'];
}

const LOOKUP = `SELECT * FROM shop.orders WHERE id = ANY ('{${Array.from({ length: 200 }, (_, n) => 100 + n).join()}}')`;

/** Whatever version is stored, its index finds all its rows. */
function withIndex({ observe, ...rest }: Observed): Observed {
  return {
    ...rest,
    async observe(view, reloadOverlapped) {
      // Decrypting never needs an index, so a dump need not have the one that goes with its rows.
      if (view.target === view.lab.sites.target.database) {
        const options = { ...accessOf(view), ledger: false, key: KEY, sql: LOOKUP, output: '-' };
        const found = decrypted('orders', await view.lab.performPooled({ job: 'query', options }));
        expectVersion('The lookup', found, decrypted('orders', await decryptToCsv(view, view.target, 'orders')));
      }
      return observe(view, reloadOverlapped);
    },
  };
}

const encryptIndexed = calling('encrypt', { ...one('orders'), split: 'all', index: ['id'] });
const encryptOrders = calling('encrypt', one('orders'));
const encryptSchema = calling('encrypt', SCHEMA);

export const PLAIN_COMMANDS: Command[] = [
  { name: 'encrypt-first', ...atProvider(ORDERS, true), prepare: dropLedger, call: encryptOrders },
  { name: 'encrypt-again', ...atProvider(ORDERS), prepare: storing(encryptOrders), call: encryptOrders },
  {
    // A view has the table refilled instead of swapped.
    name: 'encrypt-under-view',
    ...atProvider(ORDERS),
    async prepare(view) {
      await storing(encryptOrders)(view);
      await view.target.run('CREATE VIEW f2_encrypted.items AS SELECT item FROM f2_encrypted.orders');
    },
    call: encryptOrders,
  },
  {
    name: 'sync-delta',
    ...atProvider(ORDERS),
    isAsNamed: isDelta,
    prepare: storing(...encryptEach(ORDERS, { split: 'all' })),
    call: syncOrders,
  },
  { name: 'sync-full', ...atProvider(ORDERS), isAsNamed: isFull, prepare: storing(encryptOrders), call: syncOrders },
  {
    name: 'run',
    ...atProvider(TABLES),
    commitsEach: true,
    prepare: storing(...encryptEach(TABLES)),
    call: (access) => ({
      job: 'run',
      options: { config: { tables: TABLES.map((table) => ({ ...access, key: KEY, ...one(table) })) } },
    }),
  },
  { name: 'encrypt-schema', ...atProvider(TABLES), prepare: storing(encryptSchema), call: encryptSchema },
  {
    name: 'sync-schema',
    ...atProvider(TABLES),
    prepare: storing(calling('encrypt', { ...SCHEMA, split: 'all' })),
    call: calling('sync', SCHEMA),
  },
  {
    name: 'sync-all-schemas',
    ...atProvider(TABLES),
    neighbours:
      'CREATE SCHEMA other; CREATE TABLE other.orders AS SELECT 1 AS id; GRANT USAGE ON SCHEMA other TO PUBLIC; GRANT SELECT ON other.orders TO PUBLIC',
    prepare: storing(calling('encrypt', ALL)),
    call: calling('sync', ALL),
  },
  { name: 'encrypt-index', ...withIndex(atProvider(ORDERS)), prepare: storing(encryptIndexed), call: encryptIndexed },
  {
    name: 'sync-index',
    ...withIndex(atProvider(ORDERS)),
    isAsNamed: isDelta,
    prepare: storing(encryptIndexed),
    call: syncOrders,
  },
  {
    name: 'query-into',
    writes: 'source',
    refusesWith: 'ALREADY_EXISTS',
    prepare: (view) => setUp(view, encryptIndexed),
    call: calling('query', { sql: LOOKUP, into: 'shop.restored' }),
    observe: (view) => each(ORDERS, (table) => observeRestored(view, table, 'shop.restored')),
  },
  ...bothWays('in-place', 'orders'),
  ...bothWays('cascade', 'customers', { cascade: true }, 'CREATE VIEW shop.cities AS SELECT city FROM shop.customers'),
  {
    name: 'decrypt-into',
    writes: 'source',
    refusesWith: 'ALREADY_EXISTS',
    prepare: (view) => setUp(view, encryptOrders),
    call: calling('decrypt', { ...one('orders'), into: 'shop.restored' }),
    observe: (view) => each(ORDERS, (table) => observeRestored(view, table, 'shop.restored')),
  },
  {
    name: 'decrypt-restore',
    writes: 'source',
    refusesWith: 'ALREADY_EXISTS',
    async prepare(view) {
      await setUp(view, calling('encrypt', ALL));
      await view.source.empty();
    },
    call: calling('decrypt', { ...ALL, restore: true }),
    observe: (view) => each(TABLES, (table) => observeRestored(view, table, `shop.${table}`)),
  },
  {
    name: 'rotate-key',
    writes: 'target',
    prepare: (view) => setUp(view, ...encryptEach(TABLES)),
    call: calling('rotateKey', { newKey: NEW_KEY }),
    observe: (view) => each(TABLES, (table) => observeKey(view, table)),
  },
  {
    name: 'install',
    onlyKeepsLedger: true,
    writes: 'source',
    isLocal: true,
    async prepare(view) {
      await dropLedger(view);
      await setUp(view, calling('encrypt', { ...inPlace('orders'), ledger: false }));
    },
    call: calling('install', { target: undefined }),
    observe: observeLedger,
    undo: calling('decrypt', inPlace('orders')),
  },
];
