import type { TestProject } from 'vitest/node';
import { startServer } from '../../dev/postgres-server.js';

declare module 'vitest' {
  interface ProvidedContext {
    serverUrl: string;
  }
}

/** F2_TEST_POSTGRES chooses the server: unset for an embedded one, `docker`, or a superuser's URL. */
export default async function setUp(project: TestProject) {
  const choice = process.env.F2_TEST_POSTGRES;
  if (choice === 'docker') {
    const { PostgreSqlContainer } = await import('@testcontainers/postgresql');
    const container = await new PostgreSqlContainer('postgres:18').start();
    project.provide('serverUrl', container.getConnectionUri());
    return async () => void (await container.stop());
  }
  if (choice) return project.provide('serverUrl', choice);
  const server = await startServer({ settings: { fsync: 'off', full_page_writes: 'off', max_connections: '300' } });
  project.provide('serverUrl', server.url());
  return () => server.stop();
}
