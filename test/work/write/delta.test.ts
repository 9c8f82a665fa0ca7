import fc from 'fast-check';
import { expect, it } from 'vitest';
import { encrypt, link, sync, verify } from '../../../src/index.js';
import { RowMatcher } from '../../../src/work/write/delta/row-matcher.js';
import { sumOfBlocks } from '../../../src/core/format/cipher/multiset-sum.js';
import { viewOf } from '../../../src/core/rows/bytes.js';
import { startProxy } from '../../support/proxy.js';
import { createWorld, peopleSql } from '../../support/world.js';

const { owner, provider, on, common } = await createWorld();
await owner.run(peopleSql('people', 6000));
await encrypt({ ...on('people'), split: 'all' });
await link(common);
const proxy = await startProxy(provider.url);
const faults = () => owner.column(`SELECT item FROM f2.reconcile('people') WHERE NOT ok`);

let round = 0;
/** Changes some rows, syncs, and tells whether the stored table was downloaded. */
async function downloads(options = {}) {
  await owner.run(`UPDATE people SET zip = zip + 1 WHERE id % 100 = ${round++}`);
  const before = proxy.sent().length;
  expect(await sync({ ...on('people'), target: proxy.url, ...options })).toMatchObject({ mode: 'delta', warnings: [] });
  expect(await verify(on('people'))).toMatchObject({ ok: true });
  return /COPY \(SELECT[^\0]*ORDER BY/.test(proxy.sent().subarray(before).toString('latin1'));
}

it('the matcher leaves exactly the rows that no stored row took, duplicates too', () => {
  const digestsOf = (values: number[]) => Int32Array.from(values.flatMap((value) => [value % 3, value, 7, -value]));
  const values = fc.array(fc.nat(9), { maxLength: 30 });
  const property = fc.property(values, values, (source, stored) => {
    const matcher = new RowMatcher();
    matcher.addAll(viewOf(digestsOf(source)));
    matcher.begin();
    const left = [...source];
    const held = new Set<number>();
    stored.forEach((value, row) => {
      held.add(row + 1);
      const departed = matcher.offer(digestsOf(stored), 4 * row, row + 1);
      expect(departed === 0 ? 'none' : stored[departed - 1]).toBe(left.includes(value) ? 'none' : value);
      if (left.includes(value)) left.splice(left.indexOf(value), 1);
      else expect(held.delete(departed)).toBe(true);
    });
    const matched = [...matcher.numbers].flatMap((number, row) => (number ? [[number, source[row]]] : []));
    expect(matched.sort()).toEqual([...held].map((number) => [number, stored[number - 1]]).sort());
    const positions = matcher.positionsSince();
    const sum = matcher.sumAt(positions);
    expect(Array.from(positions, (position) => source[position - 1]).sort()).toEqual([...left].sort());
    expect([new Set(positions).size, sum]).toEqual([left.length, sumOfBlocks(viewOf(digestsOf(left)))]);
  });
  fc.assert(property, { seed: 2, numRuns: 300 });
});

it('of equal stored rows, each is as likely to depart, and to stand for any one in the source', () => {
  const digest = Int32Array.of(1, 2, 3, 4);
  const counts = new Map<string, number>();
  for (let trial = 0; trial < 6000; trial++) {
    const matcher = new RowMatcher();
    for (let copy = 0; copy < 2; copy++) matcher.addAll(viewOf(digest));
    matcher.begin();
    for (const number of [1, 2, 3]) matcher.offer(digest, 0, number);
    counts.set(matcher.numbers.join(), (counts.get(matcher.numbers.join()) ?? 0) + 1);
  }
  // Each of the six outcomes is expected 1,000 times, give or take 29.
  expect([...counts.values()].map((count) => Math.abs(count - 1000) < 200)).toEqual(Array(6).fill(true));
});

it("with the ledger's digests a delta downloads only what it deletes, again and again", async () => {
  expect([await downloads(), await downloads(), await downloads()]).toEqual([false, false, false]);
});

it.each([
  ['lost', 'DELETE FROM f2._stored_blocks'],
  ['partly lost', 'DELETE FROM f2._stored_blocks WHERE first_row = 1'],
  [
    'zeroed',
    `UPDATE f2._stored_blocks SET row_digests = overlay(row_digests PLACING decode(repeat('00', 800), 'hex') FROM 1) WHERE first_row = 1`,
  ],
  ['shifted', 'UPDATE f2._stored_blocks SET row_digests = substr(row_digests, 9) || substr(row_digests, 1, 8)'],
])('digests that are %s cost at most a slower delta, and the next is quick', async (what, damage) => {
  await owner.run(damage);
  // Rows whose digests are all zero only seem to have gone and come again, which is still right.
  expect(await downloads()).toBe(what !== 'zeroed');
  expect(await downloads()).toBe(false);
});

it('a delta with no ledger downloads the table, and so does the next one, which finds no digests for it', async () => {
  expect([await downloads({ ledger: false }), await downloads(), await downloads()]).toEqual([true, true, false]);
});

it('reconcile still holds each row to what was sent, in blocks that deltas have thinned', async () => {
  await owner.run('DELETE FROM people WHERE id % 50 = 0');
  await sync(on('people'));
  expect(await faults()).toEqual([]);
  const row = await owner.value(`SELECT min(n) FROM f2.stored_blocks, generate_series(first_row, last_row) n
    WHERE run_id = f2.current_run('people') AND digest IS NULL AND n <> ALL (gaps)`);
  await provider.run(`UPDATE f2_encrypted.people SET zip = id WHERE _f2_row = ${row}`);
  expect(await faults()).toEqual(['altered_blocks']);
});
