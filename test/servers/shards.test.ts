import { readFileSync } from 'node:fs';
import { expect, it } from 'vitest';
import { discover, encrypt, verify } from '../../src/index.js';
import { Db } from '../support/database.js';
import { expectStoredPromises } from '../support/promises.js';
import { peopleSql } from '../support/world.js';
import { serve, worldOn } from './support.js';

const world = await worldOn(await serve());
const { owner, on } = world;
const shards = [
  await serve({ settings: { log_statement: 'all' } }),
  await serve({ settings: { log_statement: 'all' } }),
];
await owner.run(
  `CREATE EXTENSION postgres_fdw; ${peopleSql('whole', 1500)}; CREATE TABLE sharded (LIKE whole) PARTITION BY HASH (zip)`,
);
for (const [index, shard] of shards.entries()) {
  await (await Db.connect(shard.url())).run('CREATE TABLE part (id int, zip int, city text, name text, country text)');
  await owner.run(`CREATE SERVER s${index} FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host '127.0.0.1', port '${shard.port}', dbname 'postgres');
    CREATE USER MAPPING FOR CURRENT_USER SERVER s${index} OPTIONS (user 'postgres');
    CREATE FOREIGN TABLE part${index} PARTITION OF sharded FOR VALUES WITH (MODULUS 2, REMAINDER ${index}) SERVER s${index} OPTIONS (table_name 'part')`);
}
await owner.run('INSERT INTO sharded TABLE whole');
const NAMES = ['id', 'zip', 'city', 'name', 'country'];

it('a table partitioned over two servers is encrypted exactly, with grouping by its key done on the shards', async () => {
  await encrypt({ ...on('sharded'), engine: 'sql', sampleRows: 10 });
  for (const { directory } of shards)
    expect(readFileSync(`${directory}/log`, 'utf8')).toMatch(/FROM public\.part GROUP BY .* HAVING/);
  await expectStoredPromises(world, 'sharded', NAMES);
  expect(await verify(on('sharded'))).toMatchObject({ ok: true });
  expect((await discover({ ...on('sharded'), sampleRows: 10, jobs: 2 })).fds).toEqual(
    (await discover(on('whole'))).fds,
  );
});

it('a single foreign table gives the rows of SELECT *', async () => {
  await encrypt({ ...on('part0'), sampleRows: 10 });
  await expectStoredPromises(world, 'part0', NAMES);
});
