import { writeFileSync } from 'node:fs';
import path from 'node:path';
import { afterEach, expect, it, vi } from 'vitest';
import { initConfig, loadConfig } from '../../../src/index.js';
import { nextTime } from '../../../src/api/agent/config/timetable.js';
import { scratchFolder } from '../../support/world.js';

const folder = scratchFolder();
afterEach(() => vi.unstubAllEnvs());

function load(content: string | Buffer) {
  writeFileSync(path.join(folder, 'c.yaml'), content);
  return loadConfig(path.join(folder, 'c.yaml'));
}

const SAMPLE = `source: \${OWNER}
key-file: keys/f2.key
alpha: 0.1
retry-delay: 2m
tables:
  - table: no
  - table: sales."Clés"
    alpha: 0.5
    split: all
    exclude: [a, "b, c"]
    key-command: cat "\${OWNER}"
    as: \${UNSET:-other}
`;

it("merges a table's keys over the top level's", () => {
  const source = 'dbname=x password=#not:yaml';
  vi.stubEnv('OWNER', source);
  expect(load(SAMPLE)).toEqual({
    retryDelay: 120,
    tables: [
      { table: 'no', source, keyFile: path.join(folder, 'keys/f2.key'), alpha: 0.1 },
      {
        table: 'sales."Clés"',
        source,
        keyCommand: 'cat "${OWNER}"',
        alpha: 0.5,
        split: 'all',
        exclude: ['a', 'b, c'],
        as: 'other',
      },
    ],
  });
});

it.each([
  ['a BOM', Buffer.from(`\uFEFF${SAMPLE}`)],
  ['CRLF', Buffer.from(SAMPLE.replaceAll('\n', '\r\n'))],
  ['UTF-16LE', Buffer.from(`\uFEFF${SAMPLE}`, 'utf16le')],
  ['UTF-16BE', Buffer.from(`\uFEFF${SAMPLE}`, 'utf16le').swap16()],
  ['UTF-16 without a BOM', Buffer.from(SAMPLE, 'utf16le')],
])('reads a file with %s like a clean one', (_, bytes) => {
  vi.stubEnv('OWNER', 'shop');
  expect(load(bytes)).toEqual(load(SAMPLE));
});

it.each([
  ['alhpa: 0.1\ntables: [{table: t}]', /c\.yaml:1:1: "alhpa" is not a key/],
  ['tables:\n  - table: t\n    retries: 2', /:3:5: "retries" is not a key/],
  ['tables:\n  - table: t\n    target: ${NOT_SET}', /:3:13: The variable NOT_SET is not set/],
  ['alpha: 2\ntables: [{table: t}]', /:1:8: alpha cannot be "2"/],
  ['max-overhead: 0.05\ntables: [{table: t}]', /:1:15: .*percentage such as 5%/],
  ['where:\ntables: [{table: t}]', /:1:\d+: "where" needs a single value/],
  ['schedule: 61 * * * *\ntables: [{table: t}]', /:1:11: The schedule .* is not valid/],
  ['schedule: 0 0 30 2 *\ntables: [{table: t}]', /never comes due/],
  ['timezone: Mars/Olympus\ntables: [{table: t}]', /:1:11: .*not a time zone/],
  ['alpha: 0.1\nalpha: 0.2', /:2:1: .*duplicate key/],
  ['key-file: a\nkey-command: b\ntables: [{table: t}]', /:2:1: The key is given in two ways/],
  ['tables: [{table: a.t}, {table: b.t}]', /both be stored as f2_encrypted\.t/],
  ['tables: [{split: all}]', /names no table/],
  ['tables: []', /No table is listed/],
  ['', /must be a mapping/],
  [Buffer.from('# caf\xe9\n', 'latin1'), /neither UTF-8 nor UTF-16/],
])('refuses %j, and says where', (text, message) => {
  expect(() => load(text)).toThrow(expect.objectContaining({ exitCode: 2, message: expect.stringMatching(message) }));
});

it('never quotes a line that is not valid YAML', () => {
  expect(() => load('source: "postgres://me:hunter2@db\ntables: [')).toThrow(
    expect.objectContaining({ message: expect.not.stringContaining('hunter2') }),
  );
});

it('init writes a file that loads, and never overwrites', () => {
  vi.stubEnv('SOURCE_URL', 'a');
  vi.stubEnv('TARGET_URL', 'b');
  const { config } = initConfig({ config: path.join(folder, 'new.yaml') });
  expect(loadConfig(config).tables).toMatchObject([
    { table: 'orders', source: 'a', target: 'b', schedule: '0 2 * * *' },
  ]);
  expect(() => initConfig({ config })).toThrow(/already exists/);
});

it('a schedule follows its time zone across a change of clocks', () => {
  const next = (after: string) => nextTime('0 9 * * *', 'Europe/Berlin', new Date(after)).toISOString();
  expect([next('2027-03-27T00:00Z'), next('2027-03-28T00:00Z')]).toEqual([
    '2027-03-27T08:00:00.000Z',
    '2027-03-28T07:00:00.000Z',
  ]);
});
