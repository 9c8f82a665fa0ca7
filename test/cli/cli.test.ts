import { execFile } from 'node:child_process';
import { readFileSync, statSync, writeFileSync } from 'node:fs';
import path from 'node:path';
import { promisify } from 'node:util';
import { expect, it } from 'vitest';
import { CLI, cli } from '../support/cli.js';
import { createWorld, peopleSql, scratchFolder } from '../support/world.js';

const { owner, provider, flags, folder } = await createWorld();
await owner.run(`${peopleSql('people')}; ${peopleSql('many', 30_000)}`);

it('with PG* set and a key made, plain encrypt works and says what to do next', async () => {
  const { host, port, user, password } = owner.client;
  const options = {
    cwd: scratchFolder(),
    env: {
      PGHOST: host,
      PGPORT: String(port),
      PGUSER: user,
      PGPASSWORD: password ?? undefined,
      PGDATABASE: owner.name,
    },
  };
  expect(await cli(['encrypt', 'people'], options)).toMatchObject({
    status: 5,
    stderr: expect.stringContaining('f2-pg keygen'),
  });
  expect(await cli(['keygen'], options)).toMatchObject({ status: 0 });

  const { status, stdout, stderr } = await cli(['encrypt', 'people'], options);
  expect(status).toBe(0);
  expect(stdout).toMatch(/into f2_encrypted\.people.*MASs.*200 real.*false positive \d.*Size.*Time.*Next:/s);
  expect(stderr).toMatch(/^reading rows\n[\w \n]+committing\n$/);
  const suggested = [...stdout.matchAll(/^ +f2-pg (.*?) +#/gm)].map(([, command]) => command.split(' '));
  expect(suggested).toHaveLength(3);
  for (const command of suggested) expect(await cli(command, options)).toMatchObject({ status: 0 });
});

it('the suggested commands can be pasted into a shell, and hold no password', async () => {
  const withPassword = (url: string) => Object.assign(new URL(url), { password: new URL(url).password || 'hunter2' });
  const [source, target] = [withPassword(owner.url), withPassword(provider.url)];
  const env = { TARGET_URL: target.href, PGPASSWORD: source.password };
  await owner.run(peopleSql(`"It's Odd"`, 9));
  const { stdout } = await cli(['encrypt', `"It's Odd"`, ...flags, '--source', source.href, '--target', target.href], {
    env,
  });
  expect(stdout).toMatch(/--source 'user=.*--target "\$TARGET_URL".*set PGPASSWORD/s);
  expect(stdout).not.toMatch(/hunter2|password=|\.\.\./);
  const script = `set -e; f2_pg() { '${process.execPath}' '${CLI}' "$@"; }\n${stdout.split('Next:')[1].replaceAll('f2-pg ', 'f2_pg ')}`;
  await promisify(execFile)('sh', ['-c', script], { env: { ...process.env, ...env } });
  expect(await owner.count('odd_back')).toBe(9);
});

it('--json prints one value with the fields that programs rely on', async () => {
  const counts = {
    mas: expect.arrayContaining([['zip', 'city', 'country']]),
    rows: { source: 200, added: expect.any(Number) },
  };
  const planned = (await cli(['plan', 'people', ...flags, '--json'])).json();
  expect(planned).toMatchObject(counts);
  expect(planned).not.toHaveProperty('runId');
  expect(Object.keys(planned.added)).toEqual(['group', 'scale', 'conflict', 'falsePositive', 'filler']);
  expect((await cli(['encrypt', 'people', ...flags, '--json'])).json()).toMatchObject({
    ...counts,
    added: planned.added,
    runId: expect.any(String),
  });
  expect((await cli(['sync', 'people', ...flags, '--json'])).json()).toMatchObject({
    mode: 'unchanged',
    inserted: 0,
    deleted: 0,
  });
});

it("verify checks a provider's claims file, and exits 1 on a mismatch", async () => {
  const claims = path.join(folder, 'claims.json');
  const found = await cli(['discover', 'f2_encrypted.people', '--db', provider.url, '--json']);
  writeFileSync(claims, `\uFEFF${found.stdout}`, 'utf16le');
  expect(await cli(['verify', 'people', ...flags, '--claims', claims])).toMatchObject({ status: 0 });
  writeFileSync(claims, JSON.stringify([{ lhs: ['city'], rhs: 'zip' }]));
  expect(await cli(['verify', 'people', ...flags, '--claims', claims])).toMatchObject({
    status: 1,
    stdout: expect.stringMatching(/False FDs:\n +\{city\} -> zip\nMissing FDs:/),
  });
});

it('decrypt writes a private CSV, or standard output, and never overwrites', async () => {
  const output = path.join(folder, 'people.csv');
  expect(await cli(['decrypt', 'people', ...flags, '--output', output])).toMatchObject({ status: 0 });
  expect(statSync(output).mode & 0o777).toBe(0o600);
  expect(readFileSync(output, 'utf8')).toMatch(/^id,zip,city,name,country\n1,1,city 1,secret name 1,NZ\n/);
  expect((await cli(['decrypt', 'people', ...flags, '--output', '-'])).stdout).toBe(readFileSync(output, 'utf8'));
  expect(await cli(['decrypt', 'people', ...flags, '--output', output])).toMatchObject({ status: 2 });
});

it('--jobs gives the same table through worker threads, and they notice tampering', async () => {
  expect(await cli(['encrypt', 'many', ...flags, '--jobs', '3', '--sample-rows', '50'])).toMatchObject({ status: 0 });
  expect(await cli(['decrypt', 'many', ...flags, '--jobs', '2', '--into', 'many_back'])).toMatchObject({ status: 0 });
  expect(await owner.cells('TABLE many_back')).toEqual(await owner.cells('TABLE many'));
  await provider.run('UPDATE f2_encrypted.many SET id = zip WHERE _f2_row = 20000');
  expect(await cli(['verify', 'many', ...flags, '--jobs', '2'])).toMatchObject({
    status: 1,
    stdout: expect.stringContaining('20000 fails its seal'),
  });
});

const CLOSED = 'postgres://me:hunter2@127.0.0.1:1/closed';
it.each([
  [2, 'USAGE', ['encrypt', 'people', '--alhpa', '1']],
  [2, 'INVALID_OPTION', ['encrypt', 'people', '--alpha', 'much']],
  [2, 'INVALID_OPTION', ['decrypt', 'people']],
  [2, 'NOT_ENCRYPTED', ['verify', 'absent']],
  [3, 'CONNECTION_FAILED', ['encrypt', 'people', '--source', CLOSED]],
  [4, 'CONNECTION_FAILED', ['encrypt', 'people', '--target', CLOSED]],
])('exits %i with %s', async (exitCode, code, [command, table, ...rest]) => {
  const { status, stdout, stderr, json } = await cli([command, table, ...flags, ...rest, '--json']);
  expect([status, json()]).toMatchObject([exitCode, { ok: false, error: { code, exitCode } }]);
  expect(stdout + stderr).not.toMatch(/hunter2|\n +at /);
});

it('a mistyped flag is not echoed with its password', async () => {
  const { status, stdout, stderr } = await cli(['encrypt', 'people', `--traget=${CLOSED}`, '--json']);
  expect([status, stdout + stderr]).toEqual([2, expect.not.stringContaining('hunter2')]);
});

it('--help has examples', async () => {
  for (const args of [['--help'], ['encrypt', '--help']]) {
    expect(await cli(args)).toMatchObject({ status: 0, stdout: expect.stringMatching(/Examples:\n +f2-pg /) });
  }
});
