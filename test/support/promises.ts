import { expect } from 'vitest';
import { decrypt } from '../../src/index.js';
import { bruteForce, byPattern, type Rows } from './brute-force.js';
import { type Db, quote, uniqueName } from './database.js';
import type { World } from './world.js';

export interface Settings {
  alpha?: number;
  split?: number | 'all';
  maxOverhead?: `${number}%` | 'none';
}

export interface StoredRow {
  cipher: unknown[];
  /** Absent for an added row. */
  plain?: unknown[];
}

function topCount(values: unknown[]) {
  const counts = new Map();
  for (const value of values) if (value !== undefined) counts.set(value, (counts.get(value) ?? 0) + 1);
  return Math.max(0, ...counts.values());
}

function expectHiddenFrequencies(plain: Rows, stored: StoredRow[], column: number, { alpha = 0.2, split }: Settings) {
  const blindGuess = topCount(plain.map((row) => row[column])) / plain.length;
  if (plain.length === 0 || blindGuess === 1) return;
  const ciphertexts = new Map();
  for (const row of stored) {
    const seen = ciphertexts.get(row.cipher[column]) ?? { frequency: 0 };
    ciphertexts.set(row.cipher[column], {
      frequency: seen.frequency + 1,
      plain: row.plain ? row.plain[column] : seen.plain,
    });
  }
  const all = [...ciphertexts.values()];
  for (const frequency of new Set(all.map((ciphertext) => ciphertext.frequency))) {
    const bucket = all.filter((ciphertext) => ciphertext.frequency === frequency);
    const bound = frequency === 1 ? Math.max(alpha, blindGuess) : split === 'all' ? 0 : alpha;
    const share = topCount(bucket.map((ciphertext) => ciphertext.plain)) / bucket.length;
    expect(share, `P3, column ${column}, frequency ${frequency}`).toBeLessThanOrEqual(bound + 1e-9);
  }
}

/** For each pattern of repeated ciphertexts, the largest share of them that one plaintext has. */
export function patternGuesses(stored: StoredRow[]) {
  return byPattern(stored.map((row) => row.cipher)).map((alike) => {
    const plaintexts = alike.map(({ column, rows }) => rows.map((row) => stored[row].plain).find(Boolean)?.[column]);
    return { column: alike[0].column, share: topCount(plaintexts) / alike.length };
  });
}

/** P1, P2, P3 and P5, by brute force. */
export function expectPromises(plain: Rows, stored: StoredRow[], width: number, settings: Settings) {
  const truth = bruteForce(plain, width);
  expect(
    bruteForce(
      stored.map((row) => row.cipher),
      width,
    ),
    'P1',
  ).toEqual(truth);
  const asTexts = (rows: Rows) => rows.map((row) => JSON.stringify(row)).sort();
  expect(asTexts(stored.flatMap((row) => (row.plain ? [row.plain] : []))), 'P2').toEqual(asTexts(plain));
  for (let column = 0; column < width; column++) expectHiddenFrequencies(plain, stored, column, settings);
  const exposed = patternGuesses(stored).filter(({ share }) => share > (settings.alpha ?? 0.2) + 1e-9);
  expect(exposed, 'P3, by pattern').toEqual([]);

  const percent = settings.maxOverhead === 'none' ? Infinity : parseFloat(settings.maxOverhead ?? '5%');
  const floor = Math.min(1000, plain.length);
  const budget = percent === 0 || percent === Infinity ? percent : Math.max(floor, (plain.length * percent) / 100);
  expect(stored.length - plain.length, 'P5').toBeLessThanOrEqual(budget + 2 * truth.witnessSets.length);
  return truth;
}

export const columnNames = (width: number) => Array.from({ length: width }, (_, column) => `c${column}`);

export async function fillTable(db: Db, table: string, width: number, rows: Rows) {
  const names = columnNames(width);
  await db.run(`CREATE TABLE IF NOT EXISTS ${table} (${names.map((name) => `${name} text`)}); TRUNCATE ${table}`);
  const cells = names.map((_, column) => `cells ->> ${column}`);
  await db.run(`INSERT INTO ${table} SELECT ${cells} FROM json_array_elements($1) AS cells`, [JSON.stringify(rows)]);
}

export async function readStoredRows({ owner, provider, on }: World, table: string, names: string[]) {
  const list = names.map(quote).join();
  const into = uniqueName('restored');
  await decrypt({ ...on(table), into, withRowId: true });
  const restored = new Map(
    (await owner.cells(`SELECT _f2_row, ${list} FROM ${into}`)).map(([id, ...cells]) => [id, cells]),
  );
  await owner.run(`DROP TABLE ${into}`);
  const stored = await provider.cells(`SELECT _f2_row, ${list} FROM f2_encrypted.${table} ORDER BY ctid`);
  return stored.map(([id, ...cipher]) => ({ id: Number(id), cipher, plain: restored.get(id) }));
}

/** The same, on what the provider holds for a table. */
export async function expectStoredPromises(world: World, table: string, names: string[], settings: Settings = {}) {
  const plain = await world.owner.cells(`SELECT ${names.map(quote)} FROM ${table}`);
  const stored = await readStoredRows(world, table, names);
  return { stored, truth: expectPromises(plain, stored, names.length, settings) };
}

/** Decrypts into a new table, which must have the source's rows, byte for byte and in order. */
export async function expectRoundTrip(
  { owner, on }: World,
  table: string,
  query = `SELECT * FROM ${table}`,
  encoding = 'UTF8',
) {
  const into = uniqueName('restored');
  await decrypt({ ...on(table), into });
  expect(await owner.cells(`SELECT * FROM ${into}`, encoding)).toEqual(await owner.cells(query, encoding));
  return into;
}
