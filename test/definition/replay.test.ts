import { expect, it } from 'vitest';
import { captureDefinition } from '../../src/definition/capture.js';
import { replayDefinition } from '../../src/definition/replay.js';
import { requireTable } from '../../src/postgres/catalog.js';
import { runJob } from '../../src/runtime/job.js';
import { scene } from '../in-place/support.js';

it("a table's definition by itself creates it again", async () => {
  const { db, expectAsBefore } =
    await scene(`CREATE TABLE t (id serial PRIMARY KEY, parent int REFERENCES t, note text DEFAULT 'x');
    CREATE INDEX ON t (lower(note)); COMMENT ON SEQUENCE t_id_seq IS 'ids'; GRANT USAGE ON t_id_seq TO PUBLIC; SELECT nextval('t_id_seq')`);
  await runJob({ source: db.url }, (job) =>
    job.transaction('source', async (session) => {
      const definition = await captureDefinition(session, await requireTable(session, { schema: 'public', name: 't' }));
      await session.execute('DROP TABLE public.t');
      await replayDefinition(session, definition);
    }),
  );
  expect(await db.has('t')).toBe(true);
  await expectAsBefore();
});
