import type { TestProject } from 'vitest/node';
import { startServer } from '../../dev/postgres-server.js';

export const OLDEST = { resolveFrom: new URL('oldest/package.json', import.meta.url).href };

export default async function setUp(project: TestProject) {
  const server = await startServer({ ...OLDEST, settings: { fsync: 'off', full_page_writes: 'off' } });
  project.provide('serverUrl', server.url());
  return () => server.stop();
}
