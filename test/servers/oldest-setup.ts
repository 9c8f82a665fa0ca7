import { spawnSync } from 'node:child_process';
import { chmodSync, mkdtempSync, rmSync } from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import type { TestProject } from 'vitest/node';
import { startServer } from '../../dev/postgres-server.js';

export const hasOldest = !!process.env.F2_OLDEST_BIN || !spawnSync('micromamba', ['--version']).error;

/** The programs of the oldest supported PostgreSQL: those in F2_OLDEST_BIN, or conda-forge's in a scratch folder. */
export function installOldest() {
  if (process.env.F2_OLDEST_BIN) return { bin: process.env.F2_OLDEST_BIN, remove: () => undefined };
  const folder = mkdtempSync(path.join(os.tmpdir(), 'f2-pg-oldest-'));
  const remove = () => rmSync(folder, { recursive: true, force: true });
  // The server runs as another user.
  chmodSync(folder, 0o755);
  const flags = ['-qy', '-p', `${folder}/env`, '--override-channels', '-c', 'conda-forge'];
  const { status, stderr } = spawnSync('micromamba', ['create', ...flags, 'postgresql=13'], {
    encoding: 'utf8',
  });
  if (status !== 0) {
    remove();
    throw new Error(
      `micromamba could not install PostgreSQL 13: ${stderr}Set F2_OLDEST_BIN to a folder of its programs instead.`,
    );
  }
  return { bin: `${folder}/env/bin`, remove };
}

export default async function setUp(project: TestProject) {
  const { bin, remove } = installOldest();
  const server = await startServer({
    bin,
    settings: { fsync: 'off', full_page_writes: 'off', max_connections: '300' },
  });
  project.provide('serverUrl', server.url());
  return () => server.stop().finally(remove);
}
