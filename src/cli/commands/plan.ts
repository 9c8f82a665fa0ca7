import type { Command } from 'commander';
import { type ForSeveral, plan, type PlanOptions } from '../../index.js';
import { type OutputFlags, perform } from '../action.js';
import { addCommand, tablesOf, tolerate, TUNING } from '../flags.js';
import { writePages } from '../pages/write-pages.js';
import { planReport } from '../reports/encrypt.js';

export function addPlanCommand(program: Command): void {
  const command = addCommand(
    program,
    'plan [tables...]',
    'show what encrypting would add; needs no key and changes no database',
    ['tables', 'excludeTableData', 'source', 'lockTimeout', 'json', 'quiet', ...TUNING, 'html'],
    ['plan orders', 'plan --schema public', 'plan orders --alpha 0.1 --max-overhead none --html review.html'],
  );
  tolerate(command, 'target', 'key', 'ledger', 'noLedger', 'targetSchema', 'as').action(
    async (names: string[], flags: ForSeveral<PlanOptions> & OutputFlags & { html?: string }) => {
      const options = { ...flags, ...tablesOf(names), review: flags.html !== undefined };
      await perform(flags, async (hooks) => writePages(flags.html, await plan({ ...options, ...hooks })), planReport);
    },
  );
}
