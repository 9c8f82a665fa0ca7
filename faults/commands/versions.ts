// The commands that keep, read, renew and erase earlier versions.
import { required } from '../agent.js';
import { type Table, TABLES, type Version } from '../shop.js';
import {
  ALL,
  calling,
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
  verifyOrders,
} from './calls.js';
import type { Command, Observed, View } from './command.js';
import { atProvider, decrypted, decryptToCsv, each, expectVersion, observeKey, observeRestored } from './observe.js';

/** The table's rows in each version that the store lists, oldest first. The latest must be the current ones. */
async function readVersions(view: View, table: Table, key = KEY): Promise<Version[]> {
  const options = { source: view.target.url, ledger: false, key };
  const { result } = required('Listing the versions', await view.lab.performPooled({ job: 'versions', options }));
  const read = async (asOf?: number): Promise<Version> =>
    decrypted(table, await decryptToCsv(view, view.target, table, { key, asOf }));
  const found: Version[] = [];
  for (const { version } of result!.versions!) found.push(await read(version));
  expectVersion('The latest version', found.at(-1)!, await read());
  return found;
}

/** A sync, after which each table's versions pass the test. By default, the first must still be there. */
export function keeping(tables: readonly Table[], isRight = (kept: Version[]) => kept[0] === 'earlier'): Observed {
  const { observe, ...rest } = atProvider(tables);
  return {
    ...rest,
    async observe(view, reloadOverlapped) {
      for (const table of tables) {
        const kept = await readVersions(view, table);
        if (!isRight(kept)) throw new Error(`The kept versions of ${table} are: ${kept.join(', ')}.`);
      }
      return observe(view, reloadOverlapped);
    },
  };
}

const KEEP = { keep: '7d' };
const encryptKeeping = calling('encrypt', { ...one('orders'), ...KEEP, split: 'all' });

/** Version 1 has the earlier rows, and version 2 the current ones. */
async function storeTwoVersions(view: View): Promise<void> {
  await storing(encryptKeeping)(view);
  await setUp(view, syncOrders);
}

function readingFirstVersion(name: string, call: Command['call']): Command {
  return {
    name,
    writes: 'source',
    refusesWith: 'ALREADY_EXISTS',
    prepare: storeTwoVersions,
    call,
    observe: (view) => each(ORDERS, (table) => observeRestored(view, table, 'shop.restored', 'earlier')),
  };
}

export const VERSION_COMMANDS: Command[] = [
  {
    name: 'sync-keep-delta',
    ...keeping(ORDERS),
    isAsNamed: isDelta,
    prepare: storing(encryptKeeping),
    call: syncOrders,
    verifies: verifyOrders,
  },
  {
    name: 'sync-keep-full',
    ...keeping(ORDERS),
    isAsNamed: isFull,
    prepare: storing(calling('encrypt', { ...one('orders'), ...KEEP })),
    call: syncOrders,
    verifies: verifyOrders,
  },
  {
    name: 'sync-expire',
    ...keeping(TABLES, (kept) => kept.length === 2),
    async prepare(view) {
      await setUp(view, calling('encrypt', { ...SCHEMA, keep: 2, split: 'all' }));
      await storing(calling('sync', SCHEMA))(view);
    },
    call: calling('sync', SCHEMA),
  },
  {
    name: 'sync-reshuffle',
    ...keeping(ORDERS),
    isAsNamed: ({ reason }) => reason === 'reshuffled',
    prepare: storing(encryptKeeping),
    call: calling('sync', { ...one('orders'), reshuffle: true }),
    verifies: verifyOrders,
  },
  {
    name: 'forget',
    writes: 'target',
    prepare: storeTwoVersions,
    call: calling('forget', { before: 2 }),
    async observe(view) {
      const kept = (await readVersions(view, 'orders')).join(', ');
      if (kept !== 'current' && kept !== 'earlier, current') throw new Error(`The kept versions are: ${kept}.`);
      return [kept === 'current' ? 'new' : 'old'];
    },
    verifies: verifyOrders,
  },
  readingFirstVersion('decrypt-as-of', calling('decrypt', { ...one('orders'), asOf: 1, into: 'shop.restored' })),
  readingFirstVersion('query-as-of', calling('query', { sql: 'TABLE shop.orders', asOf: 1, into: 'shop.restored' })),
  {
    // The foreign key of the other table, and the view, must come back with it.
    name: 'decrypt-restore-table',
    writes: 'source',
    refusesWith: 'ALREADY_EXISTS',
    neighbours: 'CREATE VIEW shop.cities AS SELECT city FROM shop.customers',
    async prepare(view) {
      await setUp(view, calling('encrypt', ALL));
      await view.source.run('DROP TABLE shop.customers CASCADE');
    },
    call: calling('decrypt', { ...one('customers'), restore: true }),
    observe: (view) => each(['customers'], (table) => observeRestored(view, table, 'shop.customers')),
  },
  {
    name: 'rotate-key-versions',
    writes: 'target',
    prepare: storeTwoVersions,
    call: calling('rotateKey', { newKey: NEW_KEY }),
    async observe(view) {
      const state = await observeKey(view, 'orders');
      const [first] = await readVersions(view, 'orders', state === 'new' ? NEW_KEY : KEY);
      expectVersion('The first version', first!, 'earlier');
      return [state];
    },
    verifies: calling('verify', { ...one('orders'), key: NEW_KEY }),
  },
];
