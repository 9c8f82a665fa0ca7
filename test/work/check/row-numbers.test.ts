import { readFileSync } from 'node:fs';
import path from 'node:path';
import { expect, it } from 'vitest';
import { audit, encrypt, sync } from '../../../src/index.js';
import { cli } from '../../support/cli.js';
import { createWorld } from '../../support/world.js';

const { owner, on, flags, folder } = await createWorld();
const [DAYS, ROWS_A_DAY] = [5, 200];
const addDay = (day: number) =>
  owner.run(`
    INSERT INTO visits SELECT ${day} * 1000 + n, date '2025-03-01' + ${day}, abs(hashint4(${day} * 1000 + n)) % 4
    FROM generate_series(1, ${ROWS_A_DAY}) AS n`);

it('daily deltas give a date away by row numbers, which audit says without failing, until a reshuffle', async () => {
  await owner.run('CREATE TABLE visits (id int, day date, ward int)');
  await addDay(0);
  await addDay(1);
  await encrypt({ ...on('visits'), split: 'all' });
  const shuffled = await audit(on('visits'));
  expect(shuffled.columns.filter(({ toldByRowNumbers }) => toldByRowNumbers)).toEqual([]);
  expect(shuffled.leaks.join()).not.toContain('row numbers');

  for (let day = 2; day < DAYS; day++) {
    await addDay(day);
    expect((await sync(on('visits'))).mode).toBe('delta');
  }
  const { ok, columns } = await audit(on('visits'));
  expect([ok, columns.map(({ toldByRowNumbers }) => toldByRowNumbers)]).toEqual([true, [false, true, false]]);
  // All of the three later days, and half of the two that were shuffled together.
  expect(Math.abs(columns[1].rowNumberRecovered - 0.8)).toBeLessThan(0.06);
  expect(columns[0].rowNumberRecovered).toBe(0);

  const page = path.join(folder, 'audit.html');
  const { status, stdout } = await cli(['audit', 'visits', ...flags, '--html', page]);
  expect(status).toBe(0);
  for (const text of [stdout, readFileSync(page, 'utf8')])
    expect(text).toMatch(/% of day \(blind: 20\.0%\)[^]*sync --reshuffle/);

  await sync({ ...on('visits'), reshuffle: true });
  expect((await audit(on('visits'))).columns[1]).toMatchObject({ toldByRowNumbers: false });
});
