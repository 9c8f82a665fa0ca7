// ORDERS by the column rules of the TPC-H specification. The comments' vocabulary is our own.
import type { GeneratedTable } from './load.js';
import { Random } from './random.js';

const ROWS_PER_SCALE = 1_500_000;
export const ORDER_DAYS = 2406;
/** Lines shipped after this day (1995-06-17) are still open. */
export const CURRENT_DAY = 1263;
const PRIORITIES = ['1-URGENT', '2-HIGH', '3-MEDIUM', '4-NOT SPECIFIED', '5-LOW'];
/** The last lines are received some months after the last order. */
export const DATES = Array.from({ length: ORDER_DAYS + 152 }, (_, day) =>
  new Date(Date.UTC(1992, 0, 1 + day)).toISOString().slice(0, 10),
);

const words = (list: string): string[] => list.split(' ');
const ADVERBS = words(
  'promptly gently rarely neatly loudly calmly barely safely nearly evenly oddly warmly dimly freely',
);
const ADJECTIVES = words(
  'late spare heavy sealed urgent plain damp fragile bulky mixed loose stacked empty chilled dented rush',
);
const NOUNS = words(
  'crates pallets invoices parcels drums cartons refunds samples barrels ledgers tariffs bundles sacks receipts trailers reels coils bales',
);
const VERBS = words(
  'arrive wait shift settle clear leave rattle drift stall return tumble linger queue vanish slide rest',
);
const PREPOSITIONS = words('beside under behind near past within among toward beyond before across inside');

/** Comments are cut from one long text, so short ones repeat now and then. */
export function commentText(random: Random, length: number): Buffer {
  // The lesser of two draws favours a list's first words, as natural text does.
  const word = (list: string[]): string =>
    list[Math.min(random.between(0, list.length - 1), random.between(0, list.length - 1))]!;
  const maybe = (list: string[]): string => (random.between(0, 2) > 0 ? `${word(list)} ` : '');
  const thing = (): string => `${maybe(ADVERBS)}${maybe(ADJECTIVES)}${word(NOUNS)}`;
  const text = Buffer.alloc(length);
  for (let at = 0; at < length;) {
    at += text.write(`${thing()} ${word(VERBS)} ${maybe(ADVERBS)}${word(PREPOSITIONS)} the ${thing()}. `, at, 'latin1');
  }
  return text;
}

export const centsOfPart = (part: number): number => 90_000 + (Math.floor(part / 10) % 20_001) + 100 * (part % 1000);
export const orderKey = (order: number): number => 32 * (order >> 3) + (order & 7);

function lineItems(random: Random, day: number, parts: number): { cents: number; status: string } {
  const lines = random.between(1, 7);
  let cents = 0;
  let open = 0;
  for (let line = 0; line < lines; line++) {
    const price = centsOfPart(random.between(1, parts));
    const discounted = Math.floor((price * random.between(1, 50) * (100 - random.between(0, 10))) / 100);
    cents += Math.floor((discounted * (100 + random.between(0, 8))) / 100);
    if (day + random.between(1, 121) > CURRENT_DAY) open++;
  }
  return { cents, status: open === 0 ? 'F' : open === lines ? 'O' : 'P' };
}

export const orders: GeneratedTable = {
  columns: `o_orderkey bigint NOT NULL, o_custkey integer NOT NULL, o_orderstatus char(1) NOT NULL,
    o_totalprice numeric(15,2) NOT NULL, o_orderdate date NOT NULL, o_orderpriority char(15) NOT NULL,
    o_clerk char(15) NOT NULL, o_shippriority integer NOT NULL, o_comment varchar(79) NOT NULL`,
  primaryKey: 'o_orderkey',
  *rows(count) {
    // At scale 1 most seeds give two rows a freak agreement in five columns, which hides the one MAS with many classes.
    const random = new Random(4);
    const scale = count / ROWS_PER_SCALE;
    const text = commentText(random, Math.min(300 * 2 ** 20, Math.max(10_000, 210 * count)));
    for (let row = 1; row <= count; row++) {
      // A third of the customers never order.
      const customer = 3 * random.between(0, Math.ceil(50_000 * scale) - 1) + random.between(1, 2);
      const day = random.between(0, ORDER_DAYS - 1);
      const { cents, status } = lineItems(random, day, Math.ceil(200_000 * scale));
      const clerk = String(random.between(1, Math.max(1000, Math.round(1000 * scale)))).padStart(9, '0');
      const start = random.between(0, text.length - 80);
      const comment = text.toString('latin1', start, start + random.between(19, 78));
      yield [
        orderKey(row),
        customer,
        status,
        (cents / 100).toFixed(2),
        DATES[day]!,
        random.pick(PRIORITIES),
        `Clerk#${clerk}`,
        0,
        comment,
      ];
    }
  },
};
