// LINEITEM by the column rules of the TPC-H specification, with the comments of our orders.
import type { GeneratedTable } from './load.js';
import { centsOfPart, commentText, CURRENT_DAY, DATES, ORDER_DAYS, orderKey } from './orders.js';
import { Random } from './random.js';

const ROWS_PER_SCALE = 6_000_000;
const INSTRUCTIONS = ['DELIVER IN PERSON', 'COLLECT COD', 'NONE', 'TAKE BACK RETURN'];
const MODES = ['REG AIR', 'AIR', 'RAIL', 'SHIP', 'TRUCK', 'MAIL', 'FOB'];
const money = (cents: number): string => (cents / 100).toFixed(2);

export const lineitem: GeneratedTable = {
  columns: `l_orderkey bigint NOT NULL, l_partkey integer NOT NULL, l_suppkey integer NOT NULL,
    l_linenumber integer NOT NULL, l_quantity numeric(15,2) NOT NULL, l_extendedprice numeric(15,2) NOT NULL,
    l_discount numeric(15,2) NOT NULL, l_tax numeric(15,2) NOT NULL, l_returnflag char(1) NOT NULL,
    l_linestatus char(1) NOT NULL, l_shipdate date NOT NULL, l_commitdate date NOT NULL, l_receiptdate date NOT NULL,
    l_shipinstruct char(25) NOT NULL, l_shipmode char(10) NOT NULL, l_comment varchar(44) NOT NULL`,
  primaryKey: 'l_orderkey, l_linenumber',
  *rows(count) {
    const random = new Random(5);
    const parts = Math.ceil((200_000 * count) / ROWS_PER_SCALE);
    const suppliers = Math.ceil(parts / 20);
    const text = commentText(random, Math.min(300 * 2 ** 20, Math.max(10_000, 50 * count)));
    for (let order = 1, row = 0; row < count; order++) {
      const ordered = random.between(0, ORDER_DAYS - 1);
      for (let line = 1, lines = random.between(1, 7); line <= lines && row < count; line++, row++) {
        const [part, quantity] = [random.between(1, parts), random.between(1, 50)];
        const supplier =
          1 + ((part + random.between(0, 3) * ((suppliers >> 2) + Math.floor((part - 1) / suppliers))) % suppliers);
        const shipped = ordered + random.between(1, 121);
        const received = shipped + random.between(1, 30);
        const start = random.between(0, text.length - 44);
        yield [
          ...[orderKey(order), part, supplier, line, quantity],
          ...[quantity * centsOfPart(part), random.between(0, 10), random.between(0, 8)].map(money),
          received > CURRENT_DAY ? 'N' : random.pick(['R', 'A']),
          shipped > CURRENT_DAY ? 'O' : 'F',
          ...[shipped, ordered + random.between(30, 90), received].map((day) => DATES[day]!),
          random.pick(INSTRUCTIONS),
          random.pick(MODES),
          text.toString('latin1', start, start + random.between(10, 43)),
        ];
      }
    }
  },
};
