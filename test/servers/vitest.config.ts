import { defineConfig } from 'vitest/config';
import { settings } from '../support/vitest-settings.js';
import { hasOldest } from './oldest-setup.js';

/** The main tests whose SQL could depend on the server's version. */
const onOldest = {
  include: [
    ...['source', 'store', 'definition', 'in-place', 'rebuild', 'stored-query', 'ledger', 'manifest', 'agent'].map(
      (folder) => `test/${folder}/*.test.ts`,
    ),
    'test/publish/read-changes.test.ts',
  ],
  exclude: ['test/source/size-limits.test.ts'],
};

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
