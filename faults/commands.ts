// Every command that writes: what comes before it, how it is called, and how to tell what it left.
import { readdirSync } from 'node:fs';
import path from 'node:path';
import { type Call, type Outcome, required } from './agent.js';
import type { Lab } from './lab.js';
import { formOf, insertions, readPlain, type Table, TABLES, TRUNCATE, type Version, versionOf } from './shop.js';
import type { Database, Side } from './site.js';

/** The databases to look at. One of them may be a restored dump. */
export interface View extends Record<Side, Database> {
  lab: Lab;
  /** What was last written to the source's tables. */
  version: Version;
}

/** The options that say where the databases are, and how long to wait for them. */
export type Access = Record<Side, string> & { ledger?: string; lockTimeout?: number };

export type State = 'old' | 'new';

export interface Command {
  name: string;
  writes: Side;
  /** How it uses the source's tables, if it does. */
  source?: 'reads' | 'replaces';
  /** It has no connection to the provider. */
  isLocal?: boolean;
  /** Each table has a commit of its own. */
  commitsEach?: boolean;
  /** The refusal that it gives once its work is done. */
  refusesWith?: string;
  /** The `mode` of its result. */
  mode?: string;
  /** Further definitions in the source. */
  neighbours?: string;
  /** Begins with the current rows in the source, an empty ledger, and nothing at the provider. */
  prepare?(view: View): Promise<void>;
  call(access: Access): Call;
  /** The state of each thing that it writes. Rejects if rows are lost, or are not one whole version. */
  observe(view: View, reloadOverlapped: boolean): Promise<State[]>;
  /** What follows it to give the source its definitions back. */
  undo?(access: Access): Call;
}

// They guard nothing but generated rows on a throwaway server.
const [KEY, NEW_KEY] = ['01'.repeat(32), '02'.repeat(32)];

export function accessOf({ source, target }: Record<Side, Database>): Access {
  return { source: source.url, target: target.url };
}

const calling =
  (job: Call['job'], options: object) =>
  (access: Access): Call => ({ job, options: { ...access, key: KEY, ...options } });

async function setUp(view: View, ...calls: Command['call'][]): Promise<void> {
  for (const call of calls) required('The preparation', await view.lab.agent.perform(call(accessOf(view))));
}

const one = (table: Table): object => ({ table: `shop.${table}` });
const inPlace = (table: Table): object => ({ ...one(table), inPlace: true, target: undefined });
const encryptEach = (tables: readonly Table[], options = {}): Command['call'][] =>
  tables.map((table) => calling('encrypt', { ...one(table), ...options }));
const SCHEMA = { schema: 'shop' };

const dropLedger = (view: View): Promise<void> => view.source.run('DROP SCHEMA f2 CASCADE');

/** Stores the earlier rows. */
function storing(...calls: Command['call'][]): (view: View) => Promise<void> {
  return async (view) => {
    await view.source.run(`${TRUNCATE}; ${insertions('earlier')}`);
    await setUp(view, ...calls);
    await view.source.run(`${TRUNCATE}; ${insertions('current')}`);
  };
}

/** With nothing but the key and that database. */
function decryptToCsv({ lab }: View, { url }: Database, table: Table, key = KEY): Promise<Outcome> {
  const options = { ...one(table), source: url, ledger: false, key, output: '-' };
  return lab.performPooled({ job: 'decrypt', options });
}

function decrypted(table: Table, outcome: Outcome): Version {
  const { csv = '' } = required(`Decrypting ${table}`, outcome);
  return versionOf(table, csv.trimEnd().split(/\r?\n/).slice(1));
}

function expectVersion(what: string, found: Version, wanted: Version): void {
  if (found !== wanted) throw new Error(`${what} has the ${found} rows, not the ${wanted} ones.`);
}

async function each(tables: readonly Table[], observe: (table: Table) => Promise<State>): Promise<State[]> {
  const states: State[] = [];
  for (const table of tables) states.push(await observe(table));
  return states;
}

/** Checks that the source's tables have their rows, and says which are encrypted in place. */
async function checkSource(view: View): Promise<Table[]> {
  const encrypted: Table[] = [];
  for (const table of TABLES) {
    const isEncrypted = (await formOf(view.source, `shop.${table}`)) === 'encrypted';
    const found = isEncrypted
      ? decrypted(table, await decryptToCsv(view, view.source, table))
      : await readPlain(view.source, table);
    expectVersion(`shop.${table}`, found, view.version);
    if (isEncrypted) encrypted.push(table);
  }
  return encrypted;
}

function atProvider(tables: readonly Table[], isFirst = false): Pick<Command, 'writes' | 'source' | 'observe'> {
  const observe: Command['observe'] = async (view, reloadOverlapped) => {
    await checkSource(view);
    const fresh = new Set<Version>();
    const states = await each(tables, async (table) => {
      const outcome = await decryptToCsv(view, view.target, table);
      if (isFirst && outcome.error?.code === 'NOT_ENCRYPTED') return 'old';
      const found = decrypted(table, outcome);
      if (found === 'earlier') return 'old';
      if (!reloadOverlapped || found !== 'current') expectVersion(`The stored ${table}`, found, view.version);
      fresh.add(found);
      return 'new';
    });
    if (fresh.size > 1) throw new Error('The stored tables come from different snapshots of the source.');
    return states;
  };
  return { writes: 'target', source: 'reads', observe };
}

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

async function observeRestored(view: View, table: Table, relation: string): Promise<State> {
  expectVersion(`The stored ${table}`, decrypted(table, await decryptToCsv(view, view.target, table)), 'current');
  if ((await formOf(view.source, relation)) === 'absent') return 'old';
  expectVersion(relation, await readPlain(view.source, table, relation), 'current');
  return 'new';
}

async function observeKey(view: View, table: Table): Promise<State> {
  const underOld = await decryptToCsv(view, view.target, table);
  const isRotated = underOld.error?.code === 'KEY_WRONG';
  const outcome = isRotated ? await decryptToCsv(view, view.target, table, NEW_KEY) : underOld;
  expectVersion(`The stored ${table}`, decrypted(table, outcome), 'current');
  return isRotated ? 'new' : 'old';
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
function withIndex({
  observe,
  ...rest
}: Pick<Command, 'writes' | 'source' | 'observe'>): Pick<Command, 'writes' | 'source' | 'observe'> {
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

const ORDERS = ['orders'] as const;
const ALL = { allSchemas: true };
const encryptIndexed = calling('encrypt', { ...one('orders'), split: 'all', index: ['id'] });
const encryptOrders = calling('encrypt', one('orders'));
const syncOrders = calling('sync', one('orders'));
const encryptSchema = calling('encrypt', SCHEMA);

export const COMMANDS: Command[] = [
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
    mode: 'delta',
    prepare: storing(...encryptEach(ORDERS, { split: 'all' })),
    call: syncOrders,
  },
  { name: 'sync-full', ...atProvider(ORDERS), mode: 'full', prepare: storing(encryptOrders), call: syncOrders },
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
    mode: 'delta',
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
