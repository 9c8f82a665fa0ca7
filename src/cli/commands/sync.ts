import type { Command } from 'commander';
import { type ForSeveral, sync, type SyncOptions } from '../../index.js';
import { type OutputFlags, perform } from '../action.js';
import { addCommand, tablesOf, WRITING } from '../flags.js';
import { syncReport } from '../reports/sync.js';

export function addSyncCommand(program: Command): void {
  addCommand(
    program,
    'sync [tables...]',
    'bring stored tables up to date, keeping their settings',
    [...WRITING, 'verbose'],
    ['sync orders --target "$TARGET_URL"', 'sync --all-schemas --check --target "$TARGET_URL"'],
  )
    .option('--no-index', 'drop the indexes')
    .option('--check', 'also read the stored rows, and repair any damage')
    .option('--max-delete <percent>', "refuse to delete or change more than this share of a table's rows")
    .option('--reshuffle', 'encrypt afresh, so that row numbers no longer tell when each row came')
    .action(async (names: string[], flags: ForSeveral<SyncOptions> & OutputFlags) => {
      const terse = names.length !== 1 && !flags.verbose;
      await perform(
        { ...flags, terse },
        (hooks) => sync({ ...flags, ...hooks, ...tablesOf(names) }),
        (result) => syncReport(result, flags.verbose),
      );
    });
}
