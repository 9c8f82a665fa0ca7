// The same rows on one server, and on two behind postgres_fdw.

import { type ServerOptions, startServer } from '../dev/postgres-server.js';
import { formatCount } from '../src/core/limits.js';
import { execute, plainCopy } from './baselines.js';
import { type Measurement, timeCommand } from './measure.js';
import { printMeasurements } from './print.js';
import { type Rig, CASES, loadSubject, type Trials, measureAll } from './tables.js';

export async function benchShards(rig: Rig, options: ServerOptions): Promise<void> {
  const { owner, provider, keyFile } = rig;
  const rows = Math.ceil(CASES.orders!.rows * rig.scale);
  const subject = await loadSubject(rig, 'orders', rows);
  const shards = [await startServer(options), await startServer(options)];
  try {
    await execute(
      owner,
      'CREATE EXTENSION postgres_fdw; CREATE TABLE sharded (LIKE orders) PARTITION BY HASH (o_orderkey)',
    );
    for (const [index, shard] of shards.entries()) {
      await execute(shard.url(), `CREATE TABLE part (${subject.definition})`);
      await execute(
        owner,
        `CREATE SERVER shard${index} FOREIGN DATA WRAPPER postgres_fdw
           OPTIONS (host '127.0.0.1', port '${shard.port}', dbname 'postgres', fetch_size '10000', batch_size '1000');
         CREATE USER MAPPING FOR CURRENT_USER SERVER shard${index} OPTIONS (user 'postgres');
         CREATE FOREIGN TABLE part${index} PARTITION OF sharded FOR VALUES WITH (MODULUS 2, REMAINDER ${index})
           SERVER shard${index} OPTIONS (table_name 'part')`,
      );
    }
    await execute(owner, 'INSERT INTO sharded TABLE orders; ANALYZE sharded');
    for (const shard of shards) await execute(shard.url(), 'VACUUM ANALYZE part');
    const encrypt = async (table: string): Promise<Measurement> => {
      await execute(provider, 'DROP SCHEMA IF EXISTS f2_encrypted CASCADE');
      return timeCommand(['encrypt', table, '--source', owner, '--target', provider, '--key-file', keyFile]);
    };
    const trials: Trials = {
      'plain copy': () => plainCopy(subject),
      'encrypt, one server': () => encrypt('orders'),
      'encrypt, two shards': () => encrypt('sharded'),
    };
    const results = new Map(await measureAll(rig, trials, 1));
    printMeasurements(`Shards: ${formatCount(rows)} orders`, results, results.get('plain copy')!.seconds);
    await execute(owner, 'DROP TABLE orders, sharded; DROP EXTENSION postgres_fdw CASCADE');
  } finally {
    for (const shard of shards) await shard.stop();
  }
}
