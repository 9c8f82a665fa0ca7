import type { Command } from 'commander';
import { encrypt, type EncryptOptions, type ForSeveral } from '../../index.js';
import { type OutputFlags, perform } from '../action.js';
import { confirmInPlace } from '../confirm.js';
import { addCommand, tablesOf, WRITING } from '../flags.js';
import { encryptReport } from '../reports/encrypt.js';

export function addEncryptCommand(program: Command): void {
  addCommand(
    program,
    'encrypt [tables...]',
    'encrypt tables, and replace their stored versions in one commit',
    WRITING,
    [
      'encrypt --all-schemas --target "$TARGET_URL"',
      'encrypt orders',
      'encrypt --schema public --target "$TARGET_URL" --split all',
      `encrypt 'sales."Order Lines"' --target "$TARGET_URL" --exclude notes`,
      'encrypt orders --in-place --cascade',
    ],
  )
    .option('--in-place', 'replace the source tables themselves by their ciphertext')
    .option('--cascade', 'with --in-place, set aside views, foreign keys and other dependents until decrypt')
    .option('--yes', 'do not ask before --in-place')
    .action(async (names: string[], flags: ForSeveral<EncryptOptions> & OutputFlags & { yes?: boolean }) => {
      await perform(
        flags,
        (hooks) =>
          encrypt({
            ...flags,
            ...hooks,
            ...tablesOf(names),
            confirm: flags.yes ? undefined : (plan) => confirmInPlace(plan, hooks.signal),
          }),
        (result) => encryptReport(result, names, flags),
      );
    });
}
