import type { GeneratedTable } from './load.js';
import { Random } from './random.js';

const NULL = '\\N';
const chance = (random: Random, percent: number): boolean => random.between(1, 100) <= percent;
const skewed = (random: Random, most: number): number => Math.min(random.between(0, most), random.between(0, most));

/** What applications keep about an account. Each is given its place among those of its kind. */
const TRAITS: [name: string, type: string, draw: (random: Random, place: number) => string | number][] = [
  ['enabled', 'boolean', (random, place) => (chance(random, [50, 8, 85, 25][place % 4]!) ? 't' : 'f')],
  [
    'seen',
    'timestamp',
    (random, place) =>
      chance(random, [25, 75, 10][place % 3]!) ? new Date(1.7e12 + 1000 * random.between(0, 6e7)).toISOString() : NULL,
  ],
  ['stage', 'text', (random) => ['trial', 'paying', 'overdue', 'lapsed', 'closed'][skewed(random, 4)]!],
  ['visits', 'integer', (random, place) => skewed(random, [6, 30, 150][place % 3]!)],
  [
    'remark',
    'text',
    (random) => (chance(random, 12) ? random.text('abcdefgh ', 4, chance(random, 10) ? 250 : 30) : NULL),
  ],
  ['owner', 'integer', (random, place) => skewed(random, [60, 2500, 400][place % 3]!)],
];

/** A table with millions of accidental FDs, and one that is meant: a tariff determines its fee. */
export function accounts(columnCount: number): GeneratedTable {
  const traits = Array.from(
    { length: columnCount - 4 },
    (_, at) => [TRAITS[at % TRAITS.length]!, Math.floor(at / TRAITS.length)] as const,
  );
  return {
    columns: `id integer, login text, ${traits.map(([[name, type], place]) => `${name}_${place} ${type}`).join(', ')}, tariff integer, fee integer`,
    *rows(count) {
      const random = new Random(1);
      for (let id = 1; id <= count; id++) {
        const tariff = random.between(1, 30);
        yield [
          id,
          `member-${id}`,
          ...traits.map(([[, , draw], place]) => draw(random, place)),
          tariff,
          5 * (tariff >> 1),
        ];
      }
    },
  };
}
