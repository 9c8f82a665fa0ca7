import { defineConfig } from 'vitest/config';

const shared = { setupFiles: 'test/support/clean-environment.ts', testTimeout: 240_000, hookTimeout: 120_000 };
/** The main tests whose SQL could depend on the server's version. */
const onOldest = ['source', 'store', 'definition', 'in-place', 'restore', 'ledger', 'manifest', 'agent'].map(
  (folder) => `test/${folder}/*.test.ts`,
);

export default defineConfig({
  test: {
    maxWorkers: 3,
    projects: [
      { test: { ...shared, name: 'servers', include: ['test/servers/*.test.ts'] } },
      { test: { ...shared, name: 'oldest', include: onOldest, globalSetup: 'test/servers/oldest-setup.ts' } },
    ],
  },
});
