// A report that joins deliveries to their shops and products, with typos in a share of the joined cells.
import { type GeneratedTable, withClient } from './load.js';
import { Random } from './random.js';

const LETTERS = 'abcdefghijklmnopqrstuvwxyz';
const ROWS_PER_SHOP = 25;
const ROWS_PER_PRODUCT = 40;

function word(random: Random): string {
  return random.text(LETTERS.toUpperCase(), 1) + random.text(LETTERS, 4, 9);
}

/** A letter replaced, dropped or doubled, capitals throughout, a NULL, or the value of another shop or product. */
function spoil(random: Random, value: string, other: string): string {
  const at = random.between(1, value.length - 1);
  const [head, tail] = [value.slice(0, at), value.slice(at + 1)];
  const typos = [head + random.text(LETTERS, 1) + tail, head + tail, head + value[at]! + value[at]! + tail];
  return random.pick([...typos, value.toUpperCase(), '\\N', other]);
}

/** With `wrongPerThousand` at 0, the same rows without their errors. */
export function deliveries(wrongPerThousand: number, seed = 1): GeneratedTable {
  return {
    columns: `delivery_id int, day date, quantity int, shop_id int, product_id int, shop_name text, shop_street text,
      shop_city text, shop_region text, product_name text, product_brand text, product_kind text`,
    primaryKey: 'delivery_id',
    *rows(count) {
      const [random, errors] = [new Random(seed), new Random(-seed)];
      const some = <Item>(length: number, make: () => Item): Item[] => Array.from({ length: Math.ceil(length) }, make);
      const [regions, brands, kinds] = [8, 30, 12].map((length) => some(length, () => word(random)));
      const cities = some(Math.sqrt(count), () => [word(random), random.pick(regions!)]);
      const street = (): string => `${random.between(1, 200)} ${word(random)} Street`;
      const shops = some(count / ROWS_PER_SHOP, () => [`${word(random)} Stores`, street(), ...random.pick(cities)]);
      const products = some(count / ROWS_PER_PRODUCT, () => [word(random), random.pick(brands!), random.pick(kinds!)]);
      const joined = (entities: string[][], id: number): string[] =>
        entities[id]!.map((value, column) =>
          errors.between(1, 1000) <= wrongPerThousand ? spoil(errors, value, errors.pick(entities)[column]!) : value,
        );
      for (let id = 1; id <= count; id++) {
        const day = new Date(Date.UTC(2024, 0, random.between(1, 365))).toISOString().slice(0, 10);
        const [shop, product] = [random.between(0, shops.length - 1), random.between(0, products.length - 1)];
        yield [id, day, random.between(1, 50), shop, product, ...joined(shops, shop), ...joined(products, product)];
      }
    },
  };
}

/** The cells in which the table `deliveries` differs from the table `truth`. */
export async function countWrongCells(owner: string): Promise<number> {
  const { rows } = await withClient(owner, (client) =>
    client.query<{ cells: number }>(`
      SELECT count(*)::int AS cells FROM deliveries JOIN truth USING (delivery_id), jsonb_each(to_jsonb(deliveries)) AS cell
      WHERE deliveries::text <> truth::text AND cell.value <> to_jsonb(truth) -> cell.key`),
  );
  return rows[0]!.cells;
}
