import { execFileSync } from 'node:child_process';
import { chmodSync, writeFileSync } from 'node:fs';
import path from 'node:path';
import { codeOf, hasCode, messageOf, refused } from '../../core/errors.js';
import { listRunsInPlace, protectStored } from '../../work/in-place/protect.js';
import { migrate } from '../../db/ledger/migrate.js';
import { extensionFiles, latestVersion } from '../../db/ledger/scripts.js';
import { runJob } from '../../db/job/job.js';
import { loadKey } from '../../db/job/load-key.js';
import type { JobOptions, KeyOptions } from '../../db/job/options.js';

export interface InstallResult {
  /** The server and database. */
  address: string;
  version: number;
  /** 0 if there was no ledger. */
  previousVersion: number;
  /** The tables in place that had no guard against writes until now. */
  guarded: string[];
  warnings: string[];
}

/**
 * Creates or upgrades the schema `f2` with plain SQL, as a managed database allows, and guards the source's tables that an
 * earlier release encrypted in place. A key is needed only for one that neither the ledger nor its grants give away.
 */
export function install(options: Omit<JobOptions, 'target'> & KeyOptions = {}): Promise<InstallResult> {
  return runJob(options, async (job) => {
    const { runs, ...ledger } = await job.transaction('ledger', async (session) => ({
      address: session.address,
      previousVersion: await migrate(session),
      version: latestVersion(),
      runs: await listRunsInPlace(session),
    }));
    const hasKey = (options.key ?? options.keyFile ?? options.keyCommand) !== undefined;
    const guarded = await job
      .transaction('source', (source) =>
        protectStored(job, source, runs, hasKey ? () => loadKey(job, options) : undefined),
      )
      .catch((error: unknown) => {
        // A ledger in another database can be installed without naming any source.
        if (options.source !== undefined || !hasCode(error, 'CONNECTION_FAILED')) throw error;
        job.warn('No table was guarded, since no source was reached. Give --source.');
        return [];
      });
    return { ...ledger, guarded, warnings: job.report.warnings };
  });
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
