import { readFileSync, statSync } from 'node:fs';
import path from 'node:path';
import { codeOf, F2Error, invalidOption, messageOf } from '../../core/errors.js';
import { MasterKey } from '../../core/format/manifest/master-key.js';
import { MAX_SECRET_BYTES, runSecretCommand } from '../../core/secret-command.js';
import { decodeText } from '../../core/text-file.js';
import type { Job } from './job.js';
import type { KeyOptions } from './options.js';

export function defaultKeyFile(): string {
  return process.env.F2_KEY_FILE || 'f2.key';
}

function readKeyFile(job: Job, file: string): Buffer {
  try {
    const stats = statSync(file);
    if (stats.isFile() && process.platform !== 'win32' && stats.mode & 0o044) {
      job.warn(`Other users can read the key file ${file}. Run chmod 600 on it.`);
    }
    if (stats.size > MAX_SECRET_BYTES) return Buffer.alloc(0);
    return readFileSync(file);
  } catch (error) {
    if (codeOf(error) !== 'ENOENT') {
      const problem = `Cannot read the key file ${file} (${codeOf(error) ?? messageOf(error)}).`;
      throw new F2Error('key', 'KEY_MISSING', problem, 'Check its path and permissions.');
    }
    const remedy = 'Give your key with --key-file, F2_KEY or --key-command. To make a first key, run f2-pg keygen.';
    throw new F2Error('key', 'KEY_MISSING', `There is no key file at ${path.resolve(file)}.`, remedy);
  }
}

function runKeyCommand({ signal }: Job, command: string): Promise<Buffer> {
  const failure = (how: string): F2Error => {
    const error = new F2Error('key', 'KEY_COMMAND_FAILED', `The key command ${how}.`, 'Run it by itself to see why.');
    return Object.assign(error, { transient: true });
  };
  return runSecretCommand(command, { signal, failure });
}

export async function loadKey(job: Job, options: KeyOptions): Promise<MasterKey> {
  const { key, keyFile, keyCommand } = options;
  if ([key, keyFile, keyCommand].filter((given) => given !== undefined).length > 1) {
    throw invalidOption('The key is given in more than one way.', 'Use either a key file or a key command.');
  }
  // The key is ASCII, so a comment in any other encoding does not matter.
  const parse = (bytes: Buffer, origin: string): MasterKey =>
    MasterKey.parse(decodeText(bytes) ?? bytes.toString('latin1'), origin);
  if (key !== undefined) return parse(Buffer.from(key), 'the key option');
  if (keyCommand !== undefined) return parse(await runKeyCommand(job, keyCommand), 'the key command');
  if (keyFile === undefined && process.env.F2_KEY) return parse(Buffer.from(process.env.F2_KEY), 'F2_KEY');
  const file = keyFile ?? defaultKeyFile();
  return parse(readKeyFile(job, file), file);
}
