import { afterAll, vi } from 'vitest';
import { endFile } from './database.js';

// A developer's own settings must neither steer the tests nor be reached by them.
for (const name of Object.keys(process.env)) if (/^(PG|F2_(?!TEST_))/.test(name)) delete process.env[name];
process.env.PGHOST = '/nonexistent';

afterAll(async () => {
  vi.restoreAllMocks();
  vi.unstubAllEnvs();
  await endFile();
});
