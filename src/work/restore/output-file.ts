import { accessSync, constants, lstatSync, mkdirSync } from 'node:fs';
import { open, rm } from 'node:fs/promises';
import path from 'node:path';
import { codeOf, type F2Error, refused } from '../../core/errors.js';

function unwritable(file: string, code: string): F2Error {
  return code === 'EEXIST'
    ? refused('ALREADY_EXISTS', `${file} already exists.`, 'Choose another name: decrypt never overwrites.')
    : refused('FILE_UNWRITABLE', `Cannot write ${file} (${code}).`, 'Choose a writable folder with enough room.');
}

/** Makes the folder if need be, and names a file in it for each table. A name never leads out of the folder. */
export function filesIn(folder: string, names: string[], extension: string): string[] {
  try {
    mkdirSync(folder, { recursive: true, mode: 0o700 });
  } catch (error) {
    throw unwritable(folder, codeOf(error) ?? 'unknown error');
  }
  const escape = (character: string): string => `%${character.charCodeAt(0).toString(16).padStart(2, '0')}`;
  return names.map((name) => path.join(folder, `${name.replaceAll(/[%/\\\p{Cc}]/gu, escape)}.${extension}`));
}

export function checkNewFile(file: string): void {
  try {
    accessSync(path.dirname(file), constants.W_OK);
    if (!lstatSync(file, { throwIfNoEntry: false })) return;
  } catch (error) {
    throw unwritable(file, codeOf(error) ?? 'unknown error');
  }
  throw unwritable(file, 'EEXIST');
}

/** Writes under the final name, because plaintext must not reach a temporary file. A failure removes the file. */
export async function writeNewFile(file: string, chunks: AsyncIterable<Buffer>): Promise<void> {
  const explain = (error: unknown): never => {
    throw error instanceof Error && 'syscall' in error ? unwritable(file, codeOf(error) ?? 'unknown error') : error;
  };
  const handle = await open(file, 'wx', 0o600).catch(explain);
  try {
    for await (const chunk of chunks) await handle.writeFile(chunk);
    await handle.sync();
  } catch (error) {
    await rm(file);
    explain(error);
  } finally {
    await handle.close();
  }
}
