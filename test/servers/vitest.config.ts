import { defineConfig } from 'vitest/config';

const shared = { setupFiles: 'test/support/clean-environment.ts', testTimeout: 240_000, hookTimeout: 120_000 };
/** The main tests whose SQL could depend on the server's version. */
const onOldest = ['types', 'tables', 'in-place', 'ledger', 'formats', 'keys', 'agent'].map(
  (name) => `test/${name}.test.ts`,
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
