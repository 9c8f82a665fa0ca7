import type { Command } from 'commander';
import { forget, type ForgetOptions } from '../../api/commands/forget.js';
import { versions, type VersionsOptions } from '../../api/commands/versions.js';
import { type OutputFlags, perform } from '../action.js';
import { confirm } from '../confirm.js';
import { addCommand, COMMON } from '../flags.js';
import { forgetReport, versionRange, versionsReport } from '../reports/versions.js';

export function addVersionCommands(program: Command): void {
  addCommand(
    program,
    'versions',
    'list the versions that the store keeps, and what each changed',
    [...COMMON, 'targetSchema'],
    ['versions --target "$TARGET_URL"', 'decrypt orders --as-of 12 --into orders_then --target "$TARGET_URL"'],
  ).action(async (flags: VersionsOptions & OutputFlags) => {
    await perform(flags, (hooks) => versions({ ...flags, ...hooks }), versionsReport);
  });

  addCommand(
    program,
    'forget',
    'erase earlier versions for good',
    [...COMMON, 'targetSchema'],
    ['forget --before 12 --yes --target "$TARGET_URL"'],
  )
    .requiredOption('--before <version|time>', 'the oldest version to keep')
    .option('--yes', 'do not ask')
    .action(async (flags: ForgetOptions & OutputFlags & { yes?: boolean }) => {
      await perform(
        flags,
        (hooks) =>
          forget({
            ...flags,
            ...hooks,
            confirm: flags.yes
              ? undefined
              : (doomed) => confirm('forget', `This erases ${versionRange(doomed)} for good.`, hooks.signal),
          }),
        forgetReport,
      );
    });
}
