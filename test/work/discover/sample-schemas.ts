// Made-up databases with different habits of naming, and a way to join their tables into wide ones.
import { Random } from '../../../dev/tables/random.js';

export interface Table {
  columns: string[];
  rows: unknown[][];
  /** By foreign key: the table whose first column it holds. */
  references: Record<string, string>;
}
export type Tables = Record<string, Table>;

/**
 * A table is its row count and its columns. A column is unique unless it says otherwise: `a:7` has seven values, `a:7?`
 * is mostly NULL, `a=b/3` follows from b and has three values, and `a>t` refers to the table t.
 */
export function generate(descriptions: Record<string, string>, seed: number): Tables {
  const random = new Random(seed);
  const tables: Tables = {};
  for (const [name, description] of Object.entries(descriptions)) {
    const [count, ...specs] = description.split(' ');
    const parsed = specs.map((spec) => /^([^:=>]+)([:=>]?)(.*)$/.exec(spec)!.slice(1));
    const columns = parsed.map(([column]) => column);
    const rows = Array.from({ length: Number(count) }, (_, number) => {
      const row = parsed.map(([, kind, rest]) => {
        if (kind === '>') return random.between(0, tables[rest].rows.length - 1);
        if (kind !== ':') return number;
        return rest.endsWith('?') && random.between(0, 3) > 0 ? null : random.between(1, parseInt(rest));
      });
      parsed.forEach(([, kind, rest], at) => {
        const [from, values] = rest.split('/');
        if (kind === '=') row[at] = row[columns.indexOf(from)]! % Number(values);
      });
      return row;
    });
    const references = Object.fromEntries(parsed.flatMap(([column, kind, to]) => (kind === '>' ? [[column, to]] : [])));
    tables[name] = { columns, rows, references };
  }
  return tables;
}

/** Joins `joined` to `first`, each table's columns at the end or, if `inline`, just after its foreign key. */
export function widen(tables: Tables, first: string, joined: string[], inline = false) {
  type Wide = { name: string; table: string; cells: unknown[]; refersTo?: string };
  const wide: Wide[] = [];
  const take = (table: string, rows: unknown[][], from: number) =>
    tables[table].columns.slice(from).map((column, at) => ({
      name: wide.some(({ name }) => name === column) ? `${table}_${column}` : column,
      table,
      cells: rows.map((row) => row[from + at]),
      refersTo: tables[table].references[column],
    }));
  wide.push(...take(first, tables[first].rows, 0));
  const originals = [[...wide]];
  for (const table of joined) {
    const foreignKey = wide.find(({ refersTo }) => refersTo === table)!;
    const byKey = new Map(tables[table].rows.map((row) => [row[0], row]));
    const added = take(
      table,
      foreignKey.cells.map((key) => byKey.get(key)!),
      1,
    );
    wide.splice(inline ? wide.indexOf(foreignKey) + 1 : wide.length, 0, ...added);
    originals.push([foreignKey, ...added]);
  }
  return {
    columns: wide.map(({ name }) => name),
    rows: wide[0].cells.map((_, row) => wide.map(({ cells }) => cells[row])),
    originals: originals.map((columns) => columns.map((column) => wide.indexOf(column))),
  };
}

/** The mean overlap (Jaccard) of each original table with the suggested one that is most like it. */
export function likeness(originals: number[][], suggested: number[][]) {
  const overlap = (a: number[], b: number[]) => a.filter((at) => b.includes(at)).length / new Set([...a, ...b]).size;
  const best = originals.map((original) => Math.max(...suggested.map((columns) => overlap(original, columns))));
  return best.reduce((sum, each) => sum + each) / best.length;
}

/** Each join is a table, and then those that are joined to it. */
export const SAMPLES: Record<string, { tables: Record<string, string>; joins: string[] }> = {
  CamelCase: {
    tables: {
      Publisher: '40 PublisherId Name',
      Genre: '12 GenreId Name',
      Format: '4 FormatId Name',
      Series: '70 SeriesId Title PublisherId>Publisher',
      Book: '500 BookId Name:480 SeriesId>Series FormatId>Format GenreId>Genre Editor:150? Pages:400 Weight:9000 Price=BookId/2',
      Clerk: '4 ClerkId LastName FirstName Title:1 HireDate Address City:1 Phone Email',
      Reader:
        '60 ReaderId FirstName:200 LastName Company:50? Address City:80 State:20? Country=City/20 PostalCode:500 Phone Fax:99? Email AdvisorId>Clerk',
      Loan: '300 LoanId ReaderId>Reader LoanDate:250 BillingStreet=ReaderId/60 BillingCity=ReaderId/25 BillingZip=ReaderId/50 Fee:20',
      LoanLine: '900 LoanLineId LoanId>Loan BookId>Book Price=BookId/2 Copies:1',
    },
    joins: [
      'Book Series Publisher Genre Format',
      'LoanLine Loan Reader Clerk',
      'LoanLine Book Genre',
      'Series Publisher',
    ],
  },
  'snake_case, with a constant in every table': {
    tables: {
      country: '30 country_id country updated_at:1',
      town: '120 town_id town country_id>country updated_at:1',
      depot: '2 depot_id manager updated_at:1',
      member: '200 member_id first_name:900 last_name email town_id>town is_active:2 joined_on:1 updated_at:1',
      model:
        '100 model_id title description model_year:1 hire_days:5 hire_rate:3 weight:60 rating:5 extras:15 updated_at:1',
      bike: '300 bike_id model_id>model depot_id>depot updated_at:1',
      hire: '1000 hire_id hired_at:20000 bike_id>bike member_id>member returned_at:20000 counter:2 updated_at:1',
    },
    joins: ['hire bike model', 'hire member town country', 'town country', 'bike model depot', 'member town'],
  },
  'prefixes and glued words': {
    tables: {
      zone: '5 z_zonekey z_name z_remark',
      land: '25 l_landkey l_name l_zonekey>zone l_remark',
      buyer: '80 b_buyerkey b_name b_address b_landkey>land b_phone b_balance:9000 b_segment:5 b_remark',
      article: '150 a_artkey a_name a_maker=a_brand/5 a_brand:25 a_type:100 a_size:50 a_price a_remark:900',
      deal: '300 d_dealkey d_buyerkey>buyer d_status:3 d_total d_date:900 d_urgency:5 d_agent:200 d_rank:1 d_remark',
      item: '1000 i_dealkey>deal i_artkey>article i_position:7 i_quantity:50 i_amount:90000 i_tax:9 i_state=i_sent/2 i_sent:900 i_remark',
    },
    joins: ['item deal buyer land zone', 'item article', 'deal buyer', 'buyer land zone', 'land zone'],
  },
  'plain id': {
    tables: {
      plans: '4 id name price seats',
      accounts: '50 id name plan_id>plans created_at country:8',
      users: '200 id account_id>accounts email role:3 locale:6 created_at',
      projects: '90 id title:70 archived:2 budget:30 created_at',
      tasks: '900 id project_id>projects assignee_id>users summary:5000 state:4 due_on:200? created_at',
    },
    joins: ['tasks projects users accounts plans', 'users accounts', 'tasks users', 'accounts plans'],
  },
  'numbers, codes and natural keys': {
    tables: {
      units: '9 unit_no unit_name',
      staff: '250 pers_no born:4000 given_name:300 family_name:400 sex:2 hired:2000',
      postings: '700 pers_no>staff unit_no>units since:3000 until:900?',
      State:
        '60 Code Name Continent=Region/6 Region:20 Area Founded:40? Inhabitants Income:55 LocalName Ruler:50 Capital Code2',
      Place: '600 ID Name:5000 StateCode>State District:300 Inhabitants:90000',
      carriers: '6 carrier phone depot_city:4',
      parcels: '400 barcode sent_by>carriers weight:50 fragile:2 sent_on:90',
    },
    joins: ['postings staff units', 'postings units', 'Place State', 'parcels carriers'],
  },
  'markers first, in Spanish': {
    tables: {
      provincia: '12 id_provincia nombre',
      cliente: '90 id_cliente nombre:500 apellido:70 teléfono id_provincia>provincia',
      producto: '40 cod_producto descripción precio:25 iva:3',
      venta: '800 id_venta fecha:200 id_cliente>cliente cod_producto>producto cantidad:9',
    },
    joins: ['venta cliente provincia producto', 'venta producto'],
  },
};
