import { chmodSync, existsSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import path from 'node:path';
import { afterEach, describe, expect, it, vi } from 'vitest';
import { decrypt, encrypt, keygen, rotateKey, sync, verify } from '../../../src/index.js';
import { startProxy } from '../../support/proxy.js';
import { createWorld, peopleSql } from '../../support/world.js';

const { owner, provider, on, common, folder, keyFile } = await createWorld();
const newKey = (name: string) => keygen({ keyFile: path.join(folder, name) }).keyFile;
const keyless = { ...on('people'), keyFile: undefined };
await owner.run(`${peopleSql('people')}; ${peopleSql('others')}`);
await encrypt(on('people'));
afterEach(() => vi.unstubAllEnvs());

it('keygen writes for its owner alone, and never overwrites', () => {
  const text = readFileSync(keyFile, 'utf8');
  expect(statSync(keyFile).mode & 0o777).toBe(0o600);
  expect(() => keygen({ keyFile })).toThrow(/never overwritten/);
  expect(readFileSync(keyFile, 'utf8')).toBe(text);
});

it('a key comes from F2_KEY, F2_KEY_FILE, a command, or a file that Windows saved', async () => {
  const text = readFileSync(keyFile, 'utf8');
  const resaved = path.join(folder, 'resaved.key');
  writeFileSync(resaved, `\uFEFF${text.replaceAll('\n', '\r\n')}`, { encoding: 'utf16le', mode: 0o600 });
  const annotated = path.join(folder, 'annotated.key');
  writeFileSync(annotated, `# clé\n${text}`, { encoding: 'latin1', mode: 0o600 });
  for (const given of [
    { keyFile: annotated },
    { keyCommand: `cat '${keyFile}'` },
    { keyFile: resaved },
    { key: text },
  ]) {
    expect(await sync({ ...keyless, ...given })).toMatchObject({ mode: 'unchanged', warnings: [] });
  }
  for (const [name, value] of [
    ['F2_KEY_FILE', keyFile],
    ['F2_KEY', text],
  ]) {
    vi.unstubAllEnvs().stubEnv(name, value);
    expect(await sync(keyless)).toMatchObject({ mode: 'unchanged' });
  }
});

it('a missing key points to keygen, and none is made', async () => {
  const absent = path.join(folder, 'absent.key');
  await expect(encrypt({ ...on('people'), keyFile: absent })).rejects.toMatchObject({
    exitCode: 5,
    message: expect.stringContaining('f2-pg keygen'),
  });
  expect(existsSync(absent)).toBe(false);
});

it('a failing key command exits 5, and neither it nor its output is shown', async () => {
  for (const keyCommand of ['echo hunter2; echo hunter2 >&2; exit 3', 'echo hunter2']) {
    await expect(sync({ ...keyless, keyCommand })).rejects.toMatchObject({
      exitCode: 5,
      message: expect.not.stringContaining('hunter2'),
    });
  }
});

it('a key file that others can read gets a warning', async () => {
  chmodSync(keyFile, 0o640);
  expect((await sync(on('people'))).warnings).toEqual([expect.stringContaining('chmod 600')]);
  chmodSync(keyFile, 0o600);
});

it('a wrong key exits 5 from every job, and replaces nothing', async () => {
  const wrong = { ...on('people'), keyFile: newKey('wrong.key') };
  const jobs = [
    () => decrypt({ ...wrong, into: 'no' }),
    () => verify(wrong),
    () => encrypt(wrong),
    () => rotateKey({ ...wrong, newKeyFile: newKey('unused.key') }),
  ];
  for (const job of jobs) await expect(job()).rejects.toMatchObject({ code: 'KEY_WRONG', exitCode: 5 });
  expect(await verify(on('people'))).toMatchObject({ ok: true });
});

describe('rotate-key', () => {
  const newKeyFile = newKey('new.key');
  const elsewhere = { ...on('others'), targetSchema: 'elsewhere' };
  const rowVersions = () =>
    provider.column(
      `SELECT concat(_f2_seal, CASE WHEN _f2_manifest IS NULL THEN concat(xmin, ctid) END) FROM f2_encrypted.people ORDER BY _f2_row`,
    );

  it('changes no table if it is cut off after the first', async () => {
    await encrypt(elsewhere);
    const proxy = await startProxy(provider.url);
    proxy.set({ after: /COPY "f2_encrypted"/, action: ({ cut }) => cut() });
    await expect(rotateKey({ ...common, target: proxy.url, newKeyFile })).rejects.toMatchObject({ exitCode: 4 });
    expect(await verify(elsewhere)).toMatchObject({ ok: true });
  });

  it("rewraps the tables of every schema without touching a cell, and leaves another key's alone", async () => {
    await encrypt({ ...on('others'), keyFile: newKey('third.key') });
    const before = await rowVersions();
    expect(await rotateKey({ ...common, newKeyFile })).toMatchObject({
      rotated: ['elsewhere.others', 'f2_encrypted.people'],
      skipped: ['f2_encrypted.others'],
    });
    expect(await rowVersions()).toEqual(before);
    for (const table of [elsewhere, on('people')])
      expect(await verify({ ...table, keyFile: newKeyFile })).toMatchObject({ ok: true });
    await expect(verify(on('people'))).rejects.toMatchObject({ code: 'KEY_WRONG' });
    expect(await rotateKey({ ...common, newKeyFile })).toMatchObject({
      rotated: [],
      unchanged: ['elsewhere.others', 'f2_encrypted.people'],
    });
  });
});
