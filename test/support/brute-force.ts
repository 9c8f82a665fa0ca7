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
