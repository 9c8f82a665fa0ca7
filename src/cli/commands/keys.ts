import type { Command } from 'commander';
import { keygen, type KeygenOptions, rotateKey, type RotateKeyOptions } from '../../index.js';
import { type OutputFlags, perform } from '../action.js';
import { addCommand, COMMON, tolerate } from '../flags.js';
import { counted, indent } from '../text.js';

export function addKeyCommands(program: Command): void {
  const keygenCommand = addCommand(
    program,
    'keygen',
    'write a new master key',
    ['json'],
    ['keygen', 'keygen --key-file /etc/f2-pg/f2.key'],
  );
  tolerate(keygenCommand, 'source', 'target', 'quiet')
    .option('--key-file <path>', 'where to write it (default: $F2_KEY_FILE, then ./f2.key)')
    .action(async (flags: KeygenOptions & OutputFlags) => {
      await perform(
        flags,
        () => keygen(flags),
        ({ keyFile, keyId }) => [
          `Wrote the key ${keyId} to ${keyFile}.`,
          'Back it up now, away from the provider: without it nothing can be decrypted.',
        ],
      );
    });

  addCommand(program, 'rotate-key', "wrap the stored tables' data keys under a new master key", COMMON, [
    'keygen --key-file new.key',
    'rotate-key --key-file f2.key --new-key-file new.key --target "$TARGET_URL"',
  ])
    .option('--new-key-file <path>', 'the new key')
    .option('--new-key-command <command>', 'a shell command that prints the new key')
    .option('--target-schema <name>', 'only this schema (default: every schema of the target)')
    .action(async (flags: RotateKeyOptions & OutputFlags) => {
      await perform(
        flags,
        (hooks) => rotateKey({ ...flags, ...hooks }),
        ({ keyId, rotated, unchanged }) => [
          `Now under the key ${keyId}: ${counted(rotated.length + unchanged.length, 'table')}.`,
          ...indent([...rotated, ...unchanged.map((table) => `${table} (it already was)`)]),
          'Run sync next: until a table is encrypted afresh, the old key and a copy made before today still open it, and can forge its rows.',
          'Keep the old key for as long as backups, or tables in other databases, need it.',
        ],
      );
    });
}
