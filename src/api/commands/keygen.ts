import { closeSync, fsyncSync, openSync, rmSync, writeFileSync } from 'node:fs';
import path from 'node:path';
import { codeOf, messageOf, refused } from '../../core/errors.js';
import { MasterKey } from '../../core/format/manifest/master-key.js';
import { defaultKeyFile } from '../../db/job/load-key.js';

export interface KeygenOptions {
  /** The default is `F2_KEY_FILE`, then `./f2.key`. */
  keyFile?: string;
}

export interface KeygenResult {
  keyFile: string;
  keyId: string;
}

function withFile(file: string, flags: string, work: (descriptor: number) => void): void {
  const descriptor = openSync(file, flags, 0o600);
  try {
    work(descriptor);
  } finally {
    closeSync(descriptor);
  }
}

/** Writes a new master key, readable by its owner alone, and never over an existing file. */
export function keygen(options: KeygenOptions = {}): KeygenResult {
  const keyFile = path.resolve(options.keyFile ?? defaultKeyFile());
  const key = MasterKey.generate();
  try {
    withFile(keyFile, 'wx', (descriptor) => {
      try {
        writeFileSync(descriptor, key.toFileText());
        // A power cut must not take the key and leave what it encrypted.
        fsyncSync(descriptor);
      } catch (error) {
        rmSync(keyFile);
        throw error;
      }
    });
    if (process.platform !== 'win32') withFile(path.dirname(keyFile), 'r', fsyncSync);
  } catch (error) {
    if (codeOf(error) === 'EEXIST') {
      throw refused(
        'ALREADY_EXISTS',
        `${keyFile} already exists, and a key is never overwritten.`,
        'Use it, or give another --key-file.',
      );
    }
    throw refused(
      'FILE_UNWRITABLE',
      `Cannot write ${keyFile} (${codeOf(error) ?? messageOf(error)}).`,
      'Give a --key-file in a folder that you can write to.',
    );
  }
  return { keyFile, keyId: key.id.toString('hex') };
}
