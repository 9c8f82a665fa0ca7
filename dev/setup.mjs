// Installs and builds whatever is missing or out of date, so that `npm test` works on a fresh clone.
import { execSync } from 'node:child_process';
import { readdirSync, statSync } from 'node:fs';
import path from 'node:path';

const changedAt = (file) => statSync(file, { throwIfNoEntry: false })?.mtimeMs ?? 0;
const run = (command) => execSync(command, { stdio: 'inherit' });

const installedAt = changedAt('node_modules/vitest') && changedAt('node_modules/.package-lock.json');
if (installedAt < changedAt('package-lock.json')) run('npm ci --include=dev --ignore-scripts --no-audit --no-fund');

const sources = ['src', 'kernels'].flatMap((folder) =>
  readdirSync(folder, { recursive: true }).map((file) => path.join(folder, file)),
);
if (changedAt('dist/cli/main.js') < Math.max(...sources.map(changedAt))) run('node dev/build.mjs');
