// A whole database, out and back, beside pg_dump | psql.
import { execFileSync } from 'node:child_process';
import type { Server } from '../dev/postgres-server.js';
import path from 'node:path';
import { type Rig, type Trials, measureAll } from './tables.js';
import { printMeasurements } from './print.js';
import { type Measurement, timeCommand, timed } from './measure.js';
import { execute } from './baselines.js';
import { withClient } from '../dev/tables/load.js';
import { companyScript } from '../dev/tables/company.js';

export async function benchDatabase(rig: Rig, server: Server, bin: string): Promise<void> {
  const [company, stored, copy] = [server.url('company'), server.url('stored'), server.url('copied')];
  const renew = async (database: string): Promise<void> => {
    for (const statement of [`DROP DATABASE IF EXISTS ${database}`, `CREATE DATABASE ${database}`, 'CHECKPOINT'])
      await execute(server.url(), statement);
  };
  await renew('company');
  await execute(company, companyScript(rig.scale));
  const pgDump = path.join(bin, 'pg_dump');
  const f2 = (source: string, ...args: string[]): Measurement =>
    timeCommand([...args, '--all-schemas', '--source', source, '--target', stored, '--key-file', rig.keyFile]);

  const trials: Trials = {
    'pg_dump to psql': async () => {
      await renew('copied');
      const pipe = '"$0" "$1" | "$2" -Xq -v ON_ERROR_STOP=1 "$3"';
      return timed(() => execFileSync('sh', ['-c', pipe, pgDump, company, path.join(bin, 'psql'), copy]));
    },
    encrypt: async () => {
      await renew('stored');
      return f2(company, 'encrypt', '--pg-dump', pgDump);
    },
    'sync, unchanged': () => f2(company, 'sync', '--pg-dump', pgDump),
    'decrypt --restore': async () => {
      await renew('copied');
      return f2(copy, 'decrypt', '--restore');
    },
  };
  const results = new Map(await measureAll(rig, trials, rig.rounds));
  const { rows } = await withClient(company, (client) =>
    client.query<{ size: string }>(
      'SELECT pg_size_pretty(sum(pg_total_relation_size(relid))) AS size FROM pg_stat_user_tables',
    ),
  );
  printMeasurements(`A database of 70 tables, ${rows[0]!.size}`, results, results.get('pg_dump to psql')!.seconds);
  for (const database of ['company', 'stored', 'copied']) await execute(server.url(), `DROP DATABASE ${database}`);
}
