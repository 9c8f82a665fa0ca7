// The oracle: dependencies by their definitions, over every pair of rows and every set of columns.
import fc from 'fast-check';

export type Rows = unknown[][];

const within = (part: number, whole: number) => (part & whole) === part;
const maximal = (sets: number[]) => sets.filter((set) => !sets.some((other) => other !== set && within(set, other)));
const rising = (sets: Iterable<number>) => [...new Set(sets)].sort((a, b) => a - b);
export const bitsOf = (set: number) => [...Array(31).keys()].filter((column) => set & (1 << column));

export function bruteForce(rows: Rows, width: number) {
  const columns = [...Array(width).keys()];
  const coded = columns.map((column) => {
    const codes = new Map();
    return rows.map((row) => codes.get(row[column]) ?? codes.set(row[column], codes.size).size - 1);
  });
  const agreeing = new Set<number>();
  for (let a = 0; a < rows.length; a++) {
    for (let b = 0; b < a; b++) {
      let set = 0;
      for (let column = 0; column < width; column++) if (coded[column][a] === coded[column][b]) set |= 1 << column;
      agreeing.add(set);
    }
  }
  const agreeSets = [...agreeing];
  const everySet = [...Array(2 ** width).keys()];
  const minimal = (holds: (set: number) => boolean) =>
    everySet.filter((set) => holds(set) && !bitsOf(set).some((column) => holds(set & ~(1 << column))));
  const determines = (lhs: number, rhs: number) => agreeSets.every((set) => !within(lhs, set) || set & (1 << rhs));

  const mas = rising(maximal(agreeSets));
  const maxSets = columns.flatMap((column) => maximal(agreeSets.filter((set) => !(set & (1 << column)))));
  return {
    mas,
    witnessSets: rising([...mas, ...maxSets]),
    keys: minimal((lhs) => !agreeSets.some((set) => within(lhs, set))),
    fds: columns.flatMap((rhs) =>
      minimal((lhs) => !(lhs & (1 << rhs)) && determines(lhs, rhs)).map((lhs) => ({ lhs, rhs })),
    ),
  };
}

export function groupBy<T>(items: T[], keyOf: (item: T) => unknown) {
  const groups = new Map<unknown, T[]>();
  for (const item of items) (groups.get(keyOf(item)) ?? groups.set(keyOf(item), []).get(keyOf(item))!).push(item);
  return [...groups.values()];
}

/** Colour refinement by its definition: in each round, every node takes in the colours of its neighbours. */
export function stableColours(neighbours: number[][], initial: unknown[]) {
  for (let colours = initial; ;) {
    const seen = neighbours.map((others, node) =>
      JSON.stringify([colours[node], others.map((other) => colours[other]).sort()]),
    );
    const numbers = new Map([...new Set(seen)].map((text, number) => [text, number]));
    if (numbers.size === new Set(colours).size) return colours;
    colours = seen.map((text) => numbers.get(text));
  }
}

/** The repeated ciphertexts of a stored table, gathered by pattern. A ciphertext's length is that of its text. */
export function byPattern(cipher: Rows) {
  const repeated = (cipher[0] ?? []).flatMap((_, column) =>
    groupBy([...cipher.keys()], (row) => String(cipher[row][column]))
      .filter((rows) => rows.length > 1 && rows.length < cipher.length)
      .map((rows) => ({ column, rows })),
  );
  const neighbours = [...cipher.map((): number[] => []), ...repeated.map(({ rows }) => rows)];
  repeated.forEach(({ rows }, index) => rows.forEach((row) => neighbours[row].push(cipher.length + index)));
  const labels = repeated.map(({ column, rows }) => `${column} ${String(cipher[rows[0]][column]).length}`);
  const colours = stableColours(neighbours, [...cipher.map(() => 'row'), ...labels]);
  return groupBy([...repeated.keys()], (index) => colours[cipher.length + index]).map((alike) =>
    alike.map((index) => repeated[index]),
  );
}

/** Small tables with duplicates, NULLs, constant, unique and derived columns, and so overlapping MASs. */
export function tables(maxRows: number, maxColumns = 5) {
  return fc
    .array(fc.constantFrom(1, 2, 2, 3, 3, 5, 12, 1000, 'derived'), { minLength: 1, maxLength: maxColumns })
    .chain((kinds) => {
      const row = fc.tuple(...kinds.map((kind) => fc.noBias(fc.nat(kind === 'derived' ? 0 : kind - 1))));
      const few = fc.array(row, { maxLength: 2 });
      const many = fc.array(row, { minLength: 3, maxLength: maxRows, size: 'max' });
      return fc.oneof({ weight: 1, arbitrary: few }, { weight: 6, arbitrary: many }).map((rows) => ({
        width: kinds.length,
        rows: rows.map((cells) =>
          cells.map((cell, column) => valueOf(kinds[column] === 'derived' ? cells[0] % 3 : cell)),
        ),
      }));
    });
}

export const valueOf = (number: number) =>
  [null, '', '\\N', 'tab\there'][number - 1] ?? (number === 1 ? null : `v${number}`);
