// The runs that go by what an earlier one left behind: staged rows, or stamps and block maps.
import { DIED } from '../agent.js';
import { ballast, rewrite, TABLES } from '../shop.js';
import { Tap } from '../tap.js';
import { calling, isDelta, one, ORDERS, SCHEMA, setUp, storing, syncOrders, verifyOrders } from './calls.js';
import type { Command, View } from './command.js';
import { atProvider } from './observe.js';
import { keeping } from './versions.js';

/** Kills a run as it begins to send its second part, when its first has been committed. */
async function killOnceStaged({ lab }: View, call: Command['call']): Promise<void> {
  const [agent, tap] = [lab.takeVictim(), await Tap.open(lab.sites)];
  let parts = 0;
  tap.holdAt(
    ({ kind, sql }) => kind === 'statement' && /^\s*COPY .*_f2_staged.*FROM STDIN/s.test(sql) && ++parts === 2,
    () => agent.kill(),
  );
  try {
    const { error } = await agent.perform(call({ source: tap.url('source'), target: tap.url('target') }));
    if (error?.code !== DIED) throw new Error(`The run to resume staged no second part. ${error?.message ?? ''}`);
  } finally {
    tap.close();
    await agent.kill();
  }
  await lab.untilIdle();
}

/** Rows are staged in parts of 8 MiB, and only in a table of 1 MiB or more. */
const TWO_PARTS = ballast('orders', 10);
const A_PART_EACH = TABLES.map((table) => ballast(table, 1.2)).join(';');

const encryptOrders = calling('encrypt', { ...one('orders'), split: 'all' });
const encryptSchema = calling('encrypt', { ...SCHEMA, split: 'all' });
const reshuffleSchema = calling('sync', { ...SCHEMA, reshuffle: true });
const encryptDeferring = calling('encrypt', { ...one('orders'), split: 'all', index: ['id'], reviseFds: '1d' });

export const RESUMING_COMMANDS: Command[] = [
  // Its rerun resumes from wherever the fault left it.
  {
    name: 'encrypt-staged',
    ...atProvider(ORDERS, true),
    neighbours: TWO_PARTS,
    call: encryptOrders,
    verifies: verifyOrders,
  },
  {
    name: 'encrypt-resumed',
    ...atProvider(ORDERS, true),
    neighbours: TWO_PARTS,
    isAsNamed: ({ notes = [] }) => notes.some((note) => note.includes('earlier run had sent')),
    async prepare(view) {
      await view.source.run(rewrite('earlier'));
      await killOnceStaged(view, encryptOrders);
      await view.source.run(rewrite('current'));
    },
    call: encryptOrders,
    verifies: verifyOrders,
  },
  {
    name: 'sync-resumed',
    ...keeping(TABLES),
    neighbours: A_PART_EACH,
    isAsNamed: ({ tables = [] }) => tables.some(({ reason }) => reason === 'resumed'),
    async prepare(view) {
      await storing(encryptSchema)(view);
      await killOnceStaged(view, reshuffleSchema);
    },
    call: reshuffleSchema,
  },
  {
    name: 'sync-revise-later',
    ...atProvider(ORDERS),
    isAsNamed: isDelta,
    prepare: storing(encryptDeferring),
    call: syncOrders,
    verifies: verifyOrders,
  },
  {
    name: 'sync-revise-now',
    ...atProvider(ORDERS),
    async prepare(view) {
      await setUp(view, encryptDeferring);
      await storing(syncOrders)(view);
    },
    call: calling('sync', { ...one('orders'), reviseFds: 'always' }),
    verifies: verifyOrders,
  },
];
