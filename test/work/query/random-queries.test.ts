import { expect, it } from 'vitest';
import { encrypt } from '../../../src/api/commands/encrypt.js';
import { query } from '../../../src/api/commands/query.js';
import { LIBRARY, plainAnswer, randomQueries } from '../../support/random-queries.js';
import { startServing } from '../../support/serving.js';
import { createWorld } from '../../support/world.js';

const ROUNDS = Number(process.env.F2_TEST_QUERIES ?? 32);

it("random queries give the plaintext's answer, by query and through the server, with indexes and without", async () => {
  const { owner, common } = await createWorld();
  await owner.run(LIBRARY);
  await encrypt({ ...common, allSchemas: true, indexKeys: true });
  const [narrowed, others]: [string[], string[]] = [[], []];
  for (const [round, sql] of randomQueries(20, ROUNDS).entries()) {
    const answer = await query({ ...common, sql, index: round % 8 > 0 });
    expect(answer, sql).toMatchObject(await plainAnswer(owner, sql));
    (answer.read.every(({ by }) => by === 'index') ? narrowed : others).push(sql);
  }
  expect(narrowed.length).toBeGreaterThan(ROUNDS / 8);

  // A server keeps the rows that it has fetched, which would soon hide any that it failed to fetch.
  while (narrowed.length > 0) {
    const server = await startServing(common);
    const client = await server.connect();
    for (const sql of [...narrowed.splice(0, 8), ...others.splice(0, narrowed.length > 0 ? 8 : Infinity)])
      expect(await plainAnswer(client, sql), sql).toEqual(await plainAnswer(owner, sql));
    await server.close();
  }
});
