import { execFileSync } from 'node:child_process';
import { chmodSync, writeFileSync } from 'node:fs';
import path from 'node:path';
import { codeOf, messageOf, refused } from '../errors.js';
import { migrate } from '../ledger/migrate.js';
import { extensionFiles, latestVersion } from '../ledger/scripts.js';
import { runJob } from '../runtime/job.js';
import type { JobOptions } from '../runtime/options.js';

export interface InstallResult {
  /** The server and database. */
  address: string;
  version: number;
  /** 0 if there was no ledger. */
  previousVersion: number;
}

/** Creates or upgrades the schema `f2` with plain SQL, as a managed database allows. */
export function install(options: Omit<JobOptions, 'target'> = {}): Promise<InstallResult> {
  return runJob(options, (job) =>
    job.transaction('ledger', async (ledger) => ({
      address: ledger.address,
      previousVersion: await migrate(ledger),
      version: latestVersion(),
    })),
  );
}

export interface InstallExtensionOptions {
  /** The server's extension folder. The default comes from `pg_config --sharedir`. */
  extensionDir?: string;
}

function defaultExtensionDir(): string {
  try {
    return path.join(
      execFileSync('pg_config', ['--sharedir'], { encoding: 'utf8', stdio: 'pipe' }).trim(),
      'extension',
    );
  } catch {
    throw refused(
      'FILE_UNWRITABLE',
      'pg_config did not give the extension folder.',
      "Run this on the server's machine, or give --extension-dir.",
    );
  }
}

/** Puts the files in place for `CREATE EXTENSION f2`. */
export function installExtension(options: InstallExtensionOptions = {}): { directory: string; files: string[] } {
  const directory = path.resolve(options.extensionDir ?? defaultExtensionDir());
  const files = extensionFiles();
  try {
    for (const [name, text] of files) {
      writeFileSync(path.join(directory, name), text);
      // The server runs as another user, whatever our umask is.
      chmodSync(path.join(directory, name), 0o644);
    }
  } catch (error) {
    const problem = `Cannot write to ${directory} (${codeOf(error) ?? messageOf(error)}).`;
    throw refused('FILE_UNWRITABLE', problem, 'Check --extension-dir, and run this as a user who may write there.');
  }
  return { directory, files: [...files.keys()] };
}
