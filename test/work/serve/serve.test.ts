import { once } from 'node:events';
import net from 'node:net';
import pg from 'pg';
import Cursor from 'pg-cursor';
import { describe, expect, it } from 'vitest';
import { encrypt } from '../../../src/api/commands/encrypt.js';
import { serve } from '../../../src/api/commands/serve.js';
import { sync } from '../../../src/api/commands/sync.js';
import { Db, waitFor } from '../../support/database.js';
import { startProxy } from '../../support/proxy.js';
import { heard, PASSWORD, startServing, urlAt } from '../../support/serving.js';
import { createWorld, refusal } from '../../support/world.js';

const { owner, provider, common } = await createWorld();
await owner.run(`
  CREATE TYPE grade AS ENUM ('low', 'high');
  CREATE TABLE sites (id int PRIMARY KEY, name text CHECK (name <> ''), grade grade, photo bytea);
  CREATE TABLE probes (id bigint PRIMARY KEY, site int REFERENCES sites, at timestamptz UNIQUE, depth numeric(6, 2));
  INSERT INTO sites SELECT n, 'Fjärd ' || n, (enum_range(NULL::grade))[n % 3], int4send(n) FROM generate_series(1, 40) AS n;
  INSERT INTO probes SELECT n, 1 + n % 40, timestamptz '2026-01-01Z' + n * interval '1 hour', n / 7.0 FROM generate_series(1, 300) AS n;
  CREATE TABLE tally AS SELECT generate_series(1, 10) AS n; CREATE TABLE spare AS TABLE tally; CREATE TABLE unread AS TABLE tally;
  CREATE FUNCTION opened() RETURNS refcursor LANGUAGE plpgsql AS $$ DECLARE c refcursor = 'c'; BEGIN OPEN c FOR SELECT sum(n) FROM unread; RETURN c; END $$`);
await encrypt({ ...common, allSchemas: true, indexKeys: true });
const server = await startServing(common);

describe('a client hears what the source would say', () => {
  const byKey = { name: 'key', text: 'SELECT * FROM probes WHERE id = $1' };
  const byTime = { name: 'time', text: `SELECT id FROM probes WHERE at = '2026-01-05 09:00'` };
  it.each<[string, (string | object)[]]>([
    ['prepared statements and NULLs', [5, 6, null, 'x'].map((id) => ({ ...byKey, values: [id] }))],
    [
      'binary results',
      [{ text: 'SELECT id, name FROM sites WHERE id = ANY ($1) ORDER BY 1', values: [[3, 4]], binary: true }],
    ],
    ['SET', [`SET TimeZone = 'Asia/Tokyo'`, byTime, 'SHOW TimeZone', 'RESET ALL', byTime]],
    [
      'PREPARE',
      ['PREPARE p (int) AS SELECT * FROM sites WHERE id = $1', 'EXECUTE p (7)', 'DEALLOCATE p', 'EXECUTE p (7)'],
    ],
    ['several statements, or none', ['SELECT 1; TABLE tally', '', `SELECT 'é'; SELECT nothing FROM sites`, 'SELEC']],
    [
      'a failed transaction',
      ['BEGIN', 'SAVEPOINT s', 'SELECT 1 / 0', 'SELECT 1', 'ROLLBACK TO s', 'TABLE tally', 'COMMIT'],
    ],
    [
      'cursors',
      [
        'BEGIN ISOLATION LEVEL SERIALIZABLE',
        'DECLARE s SCROLL CURSOR FOR TABLE sites ORDER BY id',
        'FETCH 2 s',
        'FETCH LAST s',
        'END',
      ],
    ],
    ['a held cursor', ['DECLARE h CURSOR WITH HOLD FOR TABLE spare', 'FETCH 3 h', 'CLOSE h']],
    ["a function's cursor", ['BEGIN', 'SELECT opened()', 'FETCH c', 'ROLLBACK']],
    [
      'information_schema',
      [
        `SELECT constraint_name, constraint_type, column_name FROM information_schema.table_constraints
         JOIN information_schema.constraint_column_usage u USING (constraint_name) WHERE u.table_schema = 'public' AND constraint_name !~ 'not_null' ORDER BY 1`,
      ],
    ],
  ])('%s', async (_, script) => {
    const [served, direct] = [await server.connect(), await Db.connect(owner.url)];
    for (const step of script as pg.QueryConfig[])
      expect(await heard(served, step), JSON.stringify(step)).toEqual(await heard(direct, step));
    await Promise.all([served.client.end(), direct.client.end()]);
  });

  it('COPY, EXPLAIN and a portal that is read in parts', async () => {
    const client = await server.connect();
    expect(await client.cells('TABLE sites ORDER BY id')).toEqual(await owner.cells('TABLE sites ORDER BY id'));
    expect(await client.value('EXPLAIN ANALYZE SELECT * FROM probes WHERE site = 3')).toMatch(/actual.* rows=8\b/);
    const cursor = client.client.query(new Cursor('SELECT id::int FROM probes ORDER BY 1'));
    expect([await cursor.read(1), (await cursor.read(500)).length]).toEqual([[{ id: 1 }], 299]);
  });
});

it('twenty clients at once get right answers, and the next is turned away', async () => {
  const small = await startServing({ ...common, maxConnections: 20 });
  const clients = await Promise.all(Array.from({ length: 20 }, small.connect));
  const text = 'SELECT * FROM sites s JOIN probes p ON site = s.id WHERE s.id = $1 OR $1 = 19 ORDER BY p.id';
  const answers = await Promise.all(clients.map((client, id) => client.rows(text, [id])));
  for (const [id, rows] of answers.entries()) expect(rows).toEqual(await owner.rows(text, [id]));
  await expect(small.connect()).rejects.toMatchObject({ code: '53300' });
  await small.close();
});

it('a statement can be cancelled, also while its rows are fetched', async () => {
  const proxy = await startProxy(provider.url);
  const { connect, port, close } = await startServing({ ...common, target: proxy.url });
  const db = await connect();
  const { processID, secretKey } = db.client as unknown as Record<string, number>;
  function cancel() {
    const request = Buffer.alloc(16);
    [16, 80877102, processID!, secretKey!].forEach((word, at) => request.writeInt32BE(word, 4 * at));
    return once(net.connect(port, '127.0.0.1').end(request).resume(), 'close');
  }
  proxy.set({ after: /COPY .*probes/s, action: cancel });
  await expect(db.count('probes')).rejects.toMatchObject({ code: '57014' });
  const asleep = heard(db, 'SELECT pg_sleep(601)');
  await waitFor(() => owner.count(`pg_stat_activity WHERE query = 'SELECT pg_sleep(601)'`));
  await cancel();
  expect(await asleep).toMatch(/^57014/);
  expect(await db.count('probes')).toBe(300);
  await close();
});

it('the statement of a client that vanishes is stopped', async () => {
  const { client } = await server.connect();
  const running = () => owner.count(`pg_stat_activity WHERE query = 'SELECT pg_sleep(602)'`);
  const ended = client.query('SELECT pg_sleep(602)').catch(() => undefined);
  await waitFor(running);
  client.connection.stream.destroy();
  await ended;
  await waitFor(async () => (await running()) === 0);
  expect(await (await server.connect()).count('tally')).toBe(10);
});

it('nobody gets in without the password, and a message has a largest size', async () => {
  await expect(Db.connect(urlAt(server.port, 'guess'))).rejects.toMatchObject({ code: '28P01' });
  const socket = net.connect(server.port, '127.0.0.1');
  socket.write(Buffer.from('\0\0\0\x10\0\x03\0\0user\0x\0\0Q\0\0\0\x10TABLE tally\0', 'latin1'));
  const said = Buffer.concat(await socket.toArray()).toString('latin1');
  expect(said).toMatch(/SCRAM-SHA-256.*FATAL/s);
  expect(said).not.toMatch(/SELECT/);
  await expect((await server.connect()).run(`SELECT '${'x'.repeat(9 * 2 ** 20)}'`)).rejects.toThrow();
});

it.each([
  [{ password: '' }, /F2_SERVE_PASSWORD/],
  [{ listen: '0.0.0.0:0' }, /only on loopback/],
  [{ listen: 'here' }, /HOST:PORT/],
  [{ tlsCert: 'server.crt' }, /--tls-key/],
  [{ maxConnections: 0 }, /--max-connections/],
])('it does not start with %o', async (options, message) => {
  await expect(serve({ ...common, password: PASSWORD, ...options })).rejects.toMatchObject(
    refusal('INVALID_OPTION', message),
  );
});

it('a transaction stays on its version, and the next has the latest, with what the client had set up', async () => {
  const [reader, other] = [await server.connect(), await server.connect()];
  const pinned = await (await startServing({ ...common, asOf: 1 })).connect();
  const sum = { name: 'sum', text: 'SELECT sum(n)::int FROM tally' };
  const sumOf = async ({ client }: Db) => (await client.query(sum)).rows[0].sum;
  await reader.run(`SET application_name = 'mine'; BEGIN`);
  expect(await sumOf(reader)).toBe(55);
  await owner.run('DELETE FROM tally WHERE n = 10; DELETE FROM spare WHERE n = 10');
  await sync({ ...common, allSchemas: true });
  expect([await sumOf(other), await sumOf(reader), await reader.count('spare')]).toEqual([45, 55, 10]);
  await reader.run('COMMIT');
  expect([await sumOf(reader), await reader.value('SHOW application_name')]).toEqual([45, 'mine']);

  await owner.run('DELETE FROM tally WHERE n = 9');
  await sync({ ...common, allSchemas: true });
  expect(await sumOf(reader)).toBe(36);
  await owner.run('ALTER TABLE tally ADD more int DEFAULT 7');
  await sync({ ...common, allSchemas: true });
  expect(await reader.rows('TABLE tally LIMIT 1')).toEqual([{ n: 1, more: 7 }]);
  expect(await sumOf(pinned)).toBe(55);
});

it('a client is told of rows that were not stored, and of one that was withheld', async () => {
  const part = await createWorld();
  await part.owner.run('CREATE TABLE t AS SELECT generate_series(1, 9) AS n; CREATE TABLE u AS TABLE t');
  await encrypt({ ...part.on('t'), where: 'n < 4' });
  await encrypt(part.on('u'));
  await part.provider.run(
    `ALTER TABLE f2_encrypted.u DISABLE TRIGGER ALL; DELETE FROM f2_encrypted.u WHERE _f2_row = 1`,
  );
  const db = await (await startServing(part.common)).connect();
  const notice = once(db.client, 'notice');
  expect(await db.count('t')).toBe(3);
  expect((await notice)[0].message).toMatch(/--where/);
  await expect(db.count('u')).rejects.toMatchObject({ code: 'XX001' });
});
