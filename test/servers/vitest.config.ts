import { statSync } from 'node:fs';
import { defineConfig } from 'vitest/config';
import { settings } from '../support/vitest-settings.js';
import { hasOldest } from './oldest-setup.js';

/** The main tests whose SQL could depend on the server's version. */
const ON_OLDEST = [
  ...['db/source', 'db/provider', 'db/ledger', 'core/format', 'api/agent'].map((folder) => `test/${folder}`),
  ...['in-place', 'restore', 'query', 'write/delta.test.ts', 'write/stamps.test.ts'].map((part) => `test/work/${part}`),
];
// A pattern that matches nothing would pass in silence.
const include = ON_OLDEST.map((part) => (statSync(part).isDirectory() ? `${part}/*.test.ts` : part));
const onOldest = { include, exclude: ['test/db/source/size-limits.test.ts'] };

if (!hasOldest)
  console.warn('UNTESTED: PostgreSQL 13. Install micromamba, or set F2_OLDEST_BIN to a folder of its programs.');
const oldest = { test: { ...settings, ...onOldest, name: 'oldest', globalSetup: 'test/servers/oldest-setup.ts' } };

export default defineConfig({
  test: {
    maxWorkers: 3,
    projects: [
      { test: { ...settings, name: 'servers', include: ['test/servers/*.test.ts'] } },
      ...(hasOldest ? [oldest] : []),
    ],
  },
});
