// CUSTOMER after the population rules of the TPC-C specification. The syllables of the surnames are our own.
import type { GeneratedTable } from './load.js';
import { Random } from './random.js';

const LETTERS = 'ABCDEFGHIJKLMNOPQRSTUVWXYZ';
const DIGITS = '0123456789';
const ALPHANUMERIC = LETTERS + LETTERS.toLowerCase() + DIGITS;
const SYLLABLES = ['KOR', 'VAN', 'MEL', 'TASH', 'ORI', 'BEND', 'LU', 'SKAR', 'WICK', 'DEN'];
const PER_DISTRICT = 3000;
const DISTRICTS = 10;

export const customer: GeneratedTable = {
  columns: `c_id integer NOT NULL, c_d_id smallint NOT NULL, c_w_id smallint NOT NULL, c_first varchar(16),
    c_middle char(2), c_last varchar(16), c_street_1 varchar(20), c_street_2 varchar(20), c_city varchar(20),
    c_state char(2), c_zip char(9), c_phone char(16), c_since timestamp, c_credit char(2), c_credit_lim numeric(12,2),
    c_discount numeric(4,4), c_balance numeric(12,2), c_ytd_payment numeric(12,2), c_payment_cnt smallint,
    c_delivery_cnt smallint, c_data varchar(500)`,
  primaryKey: 'c_w_id, c_d_id, c_id',
  *rows(count) {
    const random = new Random(1);
    const text = (shortest: number, longest: number): string => random.text(ALPHANUMERIC, shortest, longest);
    const prose = Buffer.from(text(2 ** 20, 2 ** 20));
    for (let row = 0; row < count; row++) {
      const id = row % PER_DISTRICT;
      const district = Math.floor(row / PER_DISTRICT);
      const surname = id < 1000 ? id : (random.between(0, 255) | random.between(0, 999)) % 1000;
      const start = random.between(0, prose.length - 500);
      yield [
        ...[id + 1, (district % DISTRICTS) + 1, Math.floor(district / DISTRICTS) + 1, text(8, 16), 'OE'],
        Array.from(String(surname).padStart(3, '0'), (digit) => SYLLABLES[Number(digit)]).join(''),
        ...[text(10, 20), text(10, 20), text(10, 20), random.text(LETTERS, 2), `${random.text(DIGITS, 4)}11111`],
        ...[random.text(DIGITS, 16), '2026-01-01 00:00:00', random.between(1, 10) === 1 ? 'BC' : 'GC', '50000.00'],
        ...[random.between(0, 5000) / 10_000, '-10.00', '10.00', 1, 0],
        text(12, 12) + prose.toString('latin1', start, start + random.between(288, 488)),
      ];
    }
  },
};
