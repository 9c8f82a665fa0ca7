import { expect, it } from 'vitest';
import { sealManifest } from '../../../src/core/format/manifest/manifest.js';
import { requireStored } from '../../../src/work/read/open-stored.js';
import { runJob } from '../../../src/db/job/job.js';
import { loadKey } from '../../../src/db/job/load-key.js';
import { writeManifest } from '../../../src/db/provider/manifest-store.js';
import { scene } from './support.js';

it('a foreign key among the statements of a definition waits for its table', async () => {
  const { db, common, encrypt, decrypt, expectAsBefore } = await scene(`CREATE TABLE "The Parent" (id int PRIMARY KEY);
    CREATE TABLE child ("(id)" int CONSTRAINT "a key" REFERENCES "The Parent"); COMMENT ON CONSTRAINT "a key" ON child IS 'kept'`);
  await encrypt('child');
  await runJob(common, (job) =>
    job.transaction('source', async (session) => {
      const [table, key] = [{ schema: 'public', name: 'child' }, await loadKey(job, common)];
      const stored = await requireStored(session, table, key);
      const { beforeRows, afterRows, access, parts } = stored.manifest.definition!;
      const flat = [...afterRows, ...parts!.flatMap(({ statements }) => statements)];
      stored.manifest.definition = { beforeRows, afterRows: flat, access };
      await writeManifest(session, table, sealManifest(stored, key));
    }),
  );
  await encrypt('"The Parent"');
  expect((await decrypt('child')).warnings).toEqual([expect.stringMatching(/Still set aside.*"a key"/)]);
  expect(await db.count(`pg_constraint WHERE conname = 'a key'`)).toBe(0);
  await decrypt('"The Parent"');
  await expectAsBefore();
});
