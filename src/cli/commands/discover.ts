import type { Command } from 'commander';
import { discover, type DiscoverOptions } from '../../index.js';
import { type OutputFlags, perform } from '../action.js';
import { addCommand, tolerate } from '../flags.js';
import { discoverReport } from '../reports/discover.js';

export function addDiscoverCommand(program: Command): void {
  const discoverCommand = addCommand(
    program,
    'discover <table>',
    'list the minimal FDs and keys of any table; needs no key',
    ['source', 'lockTimeout', 'json', 'quiet', 'selection', 'engine', 'sampleRows', 'jobs'],
    ['discover orders', 'discover f2_encrypted.orders --db "$TARGET_URL" --normalize'],
  );
  tolerate(discoverCommand, 'target', 'key')
    .option('--db <url>', "a provider's database, which is not sent the owner's credentials (default: the source)")
    .option('--normalize', 'also list the FDs that break BCNF, and a 3NF decomposition as DDL')
    .action(async (table: string, flags: DiscoverOptions & OutputFlags & { target?: string }) => {
      await perform(
        flags,
        (hooks) => discover({ ...flags, ...hooks, table, db: flags.db ?? flags.target }),
        discoverReport,
      );
    });
}
