import type { Command } from 'commander';
import { invalidOption } from '../../core/errors.js';
import {
  install,
  installExtension,
  type InstallExtensionOptions,
  type JobOptions,
  link,
  type LinkOptions,
  prune,
  type PruneOptions,
} from '../../index.js';
import { type OutputFlags, perform } from '../action.js';
import { addCommand, tolerate } from '../flags.js';
import { counted, indent } from '../text.js';

function addOption(text: string, earlier: Record<string, string> | undefined): Record<string, string> {
  const [, name, value] = /^(\w+)=(.*)$/s.exec(text) ?? [];
  if (name === undefined) throw invalidOption('--server-option takes NAME=VALUE.', 'Write it as host=db.internal.');
  return { ...earlier, [name]: value! };
}

export function addLedgerCommands(program: Command): void {
  const installCommand = addCommand(
    program,
    'install',
    "create the ledger's schema f2, with its views and functions, and guard the tables in place",
    ['source', 'ledger', 'key', 'json'],
    ['install', 'install --extension'],
  );
  tolerate(installCommand, 'target', 'quiet')
    .option('--extension', "instead, put the files for CREATE EXTENSION f2 in this machine's PostgreSQL")
    .option('--extension-dir <path>', 'where they go (default: from pg_config --sharedir)')
    .action(async (flags: JobOptions & InstallExtensionOptions & OutputFlags & { extension?: boolean }) => {
      if (flags.extension || flags.extensionDir !== undefined) {
        await perform(
          flags,
          () => installExtension(flags),
          ({ directory }) => [`Wrote the extension to ${directory}.`, 'Next, in psql: CREATE EXTENSION f2;'],
        );
        return;
      }
      await perform(
        flags,
        (hooks) => install({ ...flags, ...hooks }),
        ({ address, version, previousVersion, guarded }) => [
          `The schema f2 in ${address} ${previousVersion === version ? 'was already' : 'is now'} at version ${version}.`,
          ...(guarded.length > 0 ? ['Now guarded against writes:', ...indent(guarded)] : []),
        ],
      );
    });

  const linkCommand = addCommand(
    program,
    'link',
    "make the provider's tables foreign tables beside the ledger",
    ['source', 'target', 'ledger', 'targetSchema', 'json'],
    ['link --target "$TARGET_URL"', 'link --target "$TARGET_URL" --server-option host=provider.internal'],
  );
  tolerate(linkCommand, 'key', 'quiet')
    .option('--schema <name>', 'the schema for the foreign tables (default: f2_provider)')
    .option(
      '--server-option <name=value>',
      "a postgres_fdw option, where the owner's server needs another than this agent",
      addOption,
    )
    .action(async (flags: LinkOptions & OutputFlags & { serverOption?: Record<string, string> }) => {
      await perform(
        flags,
        (hooks) => link({ ...flags, ...hooks, serverOptions: flags.serverOption }),
        ({ tables }) => [
          `Linked ${counted(tables.length, 'table')}:`,
          ...indent(tables),
          `Next, in psql: SELECT * FROM f2.reconcile('${tables[0]!.replaceAll("'", "''")}');`,
        ],
      );
    });

  const pruneCommand = addCommand(
    program,
    'prune',
    "forget old runs, but never a table's current one",
    ['source', 'ledger', 'json'],
    ['prune --older-than 90d'],
  );
  tolerate(pruneCommand, 'target', 'key', 'quiet')
    .requiredOption('--older-than <duration>', 'such as 12h or 90d')
    .action(async (flags: PruneOptions & OutputFlags) => {
      await perform(
        flags,
        (hooks) => prune({ ...flags, ...hooks }),
        ({ pruned }) => [`Pruned ${counted(pruned, 'run')}.`],
      );
    });
}
