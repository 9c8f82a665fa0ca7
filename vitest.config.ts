import { defineConfig } from 'vitest/config';
import { settings } from './test/support/vitest-settings.js';

export default defineConfig({
  test: {
    ...settings,
    include: ['test/**/*.test.ts'],
    exclude: ['test/servers/**'],
    globalSetup: 'test/support/global-setup.ts',
    maxWorkers: 3,
  },
});
