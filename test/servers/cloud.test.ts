import { execFileSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import path from 'node:path';
import { expect, it } from 'vitest';
import { encrypt, sync, verify } from '../../src/index.js';
import { cli } from '../support/cli.js';
import { peopleSql, scratchFolder } from '../support/world.js';
import { debianBin, serve, worldOn } from './support.js';

const bin = debianBin();
const [certificate, certificateKey] = ['server.crt', 'server.key'].map((name) => path.join(scratchFolder(), name));
const newKey = ['-newkey', 'ec', '-pkeyopt', 'ec_paramgen_curve:P-256', '-nodes', '-keyout', certificateKey];
execFileSync('openssl', ['req', '-x509', ...newKey, '-out', certificate, '-subj', '/CN=localhost'], {
  stdio: 'ignore',
});
const server = await serve({
  bin,
  settings: { ssl: 'on' },
  files: {
    'server.crt': readFileSync(certificate),
    'server.key': readFileSync(certificateKey),
    'pg_hba.conf': 'host all postgres 127.0.0.1/32 trust\nhost all all 127.0.0.1/32 scram-sha-256\n',
  },
});
const { owner, provider, folder, keyFile } = await worldOn(server);
await owner.run(`CREATE ROLE app LOGIN CREATEDB; CREATE ROLE renter LOGIN PASSWORD 'rented';
  ALTER DATABASE owner OWNER TO app; ALTER DATABASE provider OWNER TO renter; SET ROLE app; ${peopleSql('people', 50)}; RESET ROLE`);
const options = {
  source: server.url('owner', 'app'),
  target: server.url('provider', 'renter'),
  keyFile,
  allSchemas: true,
  pgDump: `${bin}/pg_dump`,
  targetPasswordCommand: 'echo rented',
};

// Each call gives a new token and revokes the one before.
const [script, calls] = [path.join(folder, 'token.sh'), path.join(folder, 'calls')];
writeFileSync(
  script,
  `echo "$PGUSER@$PGDATABASE" >> ${calls}; token=token$(wc -l < ${calls})
  ${bin}/psql -Xq ${server.url()} -c "ALTER ROLE app PASSWORD '$token'" && echo $token`,
);
const passwordCommand = `sh ${script}`;

it('each connection asks for its own password: the source, the ledger, pg_dump and a rehearsal', async () => {
  expect((await encrypt({ ...options, passwordCommand })).warnings).toEqual([]);
  expect(await verify({ ...options, passwordCommand, rehearse: true })).toMatchObject({ ok: true, warnings: [] });
  const logins = new Set(readFileSync(calls, 'utf8').replaceAll(/_\d+/g, '').trim().split('\n'));
  expect(logins).toEqual(new Set(['app@owner', 'app@_f2_rehearsal']));
});

it("the owner's command never serves the provider", async () => {
  await owner.run(`ALTER ROLE app PASSWORD 'rented'`);
  await expect(
    sync({ ...options, passwordCommand: 'echo rented', targetPasswordCommand: undefined }),
  ).rejects.toMatchObject({
    exitCode: 4,
    message: expect.stringContaining('none is given'),
  });
});

it.each(['echo secret-token; exit 3', 'true', 'echo secret-token; echo more'])(
  'the command %s fails, and is not shown',
  async (command) => {
    const { status, stderr } = await cli(['plan', 'people', '--source', options.source], {
      env: { F2_PASSWORD_COMMAND: command },
    });
    expect([status, stderr]).toEqual([3, expect.stringContaining('PASSWORD_COMMAND_FAILED')]);
    expect(stderr).not.toContain('secret-token');
  },
);

it('pg_dump trusts NODE_EXTRA_CA_CERTS', async () => {
  const source = `host=localhost hostaddr=127.0.0.1 port=${server.port} dbname=owner user=postgres sslrootcert=system`;
  const flags = [
    '--source',
    source,
    '--target',
    provider.url,
    '--key-file',
    keyFile,
    '--target-schema',
    'f2_tls',
    '--no-ledger',
  ];
  const env = { NODE_EXTRA_CA_CERTS: certificate };
  expect(await cli(['encrypt', '--all-schemas', '--pg-dump', options.pgDump, ...flags], { env })).toMatchObject({
    status: 0,
  });
});

it('a sync and a rehearsal outlast idle_session_timeout', async () => {
  await provider.run(`ALTER ROLE app PASSWORD 'slow'; ALTER ROLE app SET idle_session_timeout = '300ms';
    ALTER ROLE renter SET idle_session_timeout = '300ms'`);
  // Every other connection of the job has to wait that long.
  const slow = { ...options, passwordCommand: 'sleep 0.4; echo slow', targetPasswordCommand: 'sleep 0.4; echo rented' };
  expect((await sync(slow)).warnings).toEqual([]);
  expect(await verify({ ...slow, rehearse: true })).toMatchObject({ ok: true, warnings: [] });
});
