import path from 'node:path';
import { describe, expect, it } from 'vitest';
import { decrypt, encrypt, keygen, rotateKey, sync, verify } from '../../../src/index.js';
import { closeEnvelope } from '../../../src/core/format/manifest/envelope.js';
import { seal } from '../../../src/core/format/manifest/sealing.js';
import { encryptInFormatTwo } from '../../support/custom-plan.js';
import { formatOneBody, keyIn, openedOf, putSealed, sealedOf, turnIntoFormatOne } from '../../support/manifests.js';
import { createWorld, peopleSql } from '../../support/world.js';

async function rotatedWorld(format: number) {
  const world = await createWorld();
  const { owner, provider, on, common, folder, keyFile } = world;
  await owner.run(peopleSql('people'));
  await (format < 3 ? encryptInFormatTwo : encrypt)({ ...on('people'), split: 'all' });
  if (format === 1) await turnIntoFormatOne(provider, 'people', keyFile);
  const leaked = await openedOf(provider, 'people', keyFile);
  const newKeyFile = keygen({ keyFile: path.join(folder, 'new.key') }).keyFile;
  await rotateKey({ ...common, newKeyFile });
  await provider.run('CREATE TABLE old_rows AS TABLE f2_encrypted.people');
  return {
    ...world,
    leaked,
    rotated: await sealedOf(provider, 'people'),
    renewed: { ...on('people'), keyFile: newKeyFile },
  };
}

describe.each([1, 2, 3])('after a table in format %i is rotated,', (format) => {
  it('it verifies, and its first sync is a full one under a new data key, though no row changed', async () => {
    const { provider, leaked, renewed } = await rotatedWorld(format);
    expect(await verify(renewed)).toMatchObject({ ok: true });
    expect(await sync(renewed)).toMatchObject({ mode: 'full', reason: 'rotated-key' });
    expect((await openedOf(provider, 'people', renewed.keyFile)).dataKey).not.toEqual(leaked.dataKey);
    expect(await provider.count('f2_encrypted.people JOIN old_rows USING (id)')).toBe(0);
    expect(await sync(renewed)).toMatchObject({ mode: 'unchanged' });
  });

  it('the old key, its data key and the new wrapping of that forge nothing', async () => {
    const { owner, provider, keyFile, leaked, rotated, renewed } = await rotatedWorld(format);
    await encrypt({ ...renewed, split: 'all' });
    await provider.run('DROP TABLE f2_encrypted.people; CREATE TABLE f2_encrypted.people AS TABLE old_rows');
    await owner.run('INSERT INTO people (id) VALUES (-1)');

    // The forger dates the old rows ahead and drops the mark, to have the next sync build on the leaked data key.
    const forged = { ...leaked, manifest: { ...leaked.manifest, createdAt: '2999-01-01T00:00:00.000Z' } };
    const context = JSON.stringify([`f2-pg ${rotated.format}`, 'f2_encrypted', 'people', rotated.runId]);
    const bodies = [
      formatOneBody(forged),
      closeEnvelope(leaked.dataKey, Buffer.from(JSON.stringify(forged.manifest)), context),
      seal({ content: forged.manifest, dataKey: leaked.dataKey }, rotated, forged.manifest.target, keyIn(keyFile)).body,
    ];
    for (const forgery of bodies.flatMap((body) =>
      [1, 2, 3].map((claimed) => ({ ...rotated, format: claimed, body })),
    )) {
      await putSealed(provider, 'people', forgery);
      await expect(sync(renewed)).rejects.toMatchObject({ code: 'TAMPERED' });
      await expect(decrypt({ ...renewed, into: 'forged' })).rejects.toMatchObject({ code: 'TAMPERED' });
    }

    // The rotated manifest itself can be served again. It is known for outdated, and is never built on.
    await putSealed(provider, 'people', rotated);
    expect(await verify({ ...renewed, storedOnly: true })).toMatchObject({ problems: [{ code: 'OUTDATED_VERSION' }] });
    expect(await sync({ ...renewed, ledger: false })).toMatchObject({ mode: 'full', reason: 'rotated-key' });
  });
});

it("a wrapping opens for no other run, and a schema's record is rotated with its tables", async () => {
  const { owner, provider, common, on, folder } = await createWorld();
  await owner.run(peopleSql('people'));
  await encrypt({ ...common, schema: 'public' });
  const good = await sealedOf(provider, 'people');
  await putSealed(provider, 'people', { ...good, runId: crypto.randomUUID() });
  expect(await verify(on('people'))).toMatchObject({ problems: [{ code: 'TAMPERED' }] });
  await putSealed(provider, 'people', good);

  const { keyFile } = keygen({ keyFile: path.join(folder, 'new.key') });
  expect(await rotateKey({ ...common, newKeyFile: keyFile })).toMatchObject({ rotated: ['f2_encrypted.people'] });
  expect(await verify({ ...common, keyFile, schema: 'public' })).toMatchObject({ ok: true });
  await expect(verify({ ...common, schema: 'public' })).rejects.toMatchObject({ code: 'KEY_WRONG' });
});

it.each([encrypt, sync])(
  '%o upgrades a table in format 1, and an older snapshot still finds the old one whole',
  async (job) => {
    const { owner, provider, on, keyFile } = await createWorld();
    await owner.run(peopleSql('people'));
    await encryptInFormatTwo({ ...on('people'), split: 'all' });
    await turnIntoFormatOne(provider, 'people', keyFile);
    const cells = 'SELECT id, _f2_row, _f2_seal FROM f2_encrypted.people';
    const before = await provider.cells(cells);
    await provider.run('BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1');
    const result = await (job as typeof sync)(on('people'));
    expect(await provider.cells(cells)).toEqual(before);
    await provider.run('COMMIT');
    expect(result.reason).toBe(job === sync ? 'old-format' : undefined);
    expect((await sealedOf(provider, 'people')).format).toBe(4);
    expect(await verify(on('people'))).toMatchObject({ ok: true, warnings: [] });
  },
);
