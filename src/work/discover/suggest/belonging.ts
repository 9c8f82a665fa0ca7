// Which of the columns that a left side determines belong with it. Leaving one behind never loses anything.
import { type ColumnSet, columnsOf, has, isSubset, setOf } from '../../../core/fds/column-set.js';
import { type Outline, runsOf, type Split } from './outline.js';

/** The runs of neighbours with one prefix, such as ship_name and ship_city, unless the prefix is the key's. */
function foreignFamilies({ names }: Outline, { lhs, moved }: Split, varying: ColumnSet): ColumnSet[] {
  const keys = columnsOf(lhs);
  const isForeign = (column: number): boolean =>
    !keys.some((key) => names.prefix(key) === names.prefix(column) || names.isNamedAfter(column, key));
  const prefixes = new Set(
    columnsOf(moved)
      .filter(isForeign)
      .flatMap((column) => names.prefix(column) ?? []),
  );
  const columns = columnsOf(varying);
  return [...prefixes].flatMap((prefix) =>
    runsOf(setOf(columns.filter((column) => names.prefix(column) === prefix)), varying),
  );
}

/** A family amid the relation's own columns is one of them, as an invoice's billing address is. No join put it there. */
function isEmbedded({ names }: Outline, family: ColumnSet, { lhs, moved }: Split, varying: ColumnSet): boolean {
  const [members, columns] = [columnsOf(family), columnsOf(varying)];
  const neighbours = [columns[columns.indexOf(members[0]!) - 1], columns[columns.indexOf(members.at(-1)!) + 1]];
  return (
    members.length > 1 &&
    members[0] === columnsOf(moved)[0] &&
    members.every((column) => names.marking(column) !== 'strong') &&
    neighbours.every((column) => column !== undefined && !has(lhs | moved, column))
  );
}

/** Two columns that had one name are from two tables, as a product's price and the price that it was sold at. */
function namesakes({ names }: Outline, { lhs, moved }: Split): ColumnSet {
  const [columns, key] = [columnsOf(moved), columnsOf(lhs).at(-1)!];
  const renamed = columns.filter((column) => names.isNamedAfter(column, key));
  return setOf(columns.filter((at) => renamed.some((later) => later > at && names.isRenamedCopy(later, at, key))));
}

/** The split's columns, less those that their names tie to the relation. */
export function belongingColumns(outline: Outline, split: Split, relation: ColumnSet): ColumnSet {
  const varying = relation & ~outline.constants;
  const staying = foreignFamilies(outline, split, varying).filter(
    (family) => !isSubset(family, split.moved) || isEmbedded(outline, family, split, varying),
  );
  return staying.reduce((left, family) => left & ~family, split.moved & ~namesakes(outline, split));
}

/** A block of columns may end in this many constants, such as the time of a last update. More are a block of their own. */
const TRAILING_CONSTANTS = 2;

/** Every column determines a constant, so only its prefix and its place can tell whose it is. */
export function withConstants({ names, constants }: Outline, { moved }: Split, relation: ColumnSet): ColumnSet {
  const varying = columnsOf(relation & ~constants);
  const isMoved = (column?: number): boolean => column !== undefined && has(moved, column);
  const following = runsOf(constants, relation)
    .map(columnsOf)
    .flatMap((run) => {
      const before = varying.findLast((column) => column < run[0]!);
      const after = varying.find((column) => column > run[0]!);
      return run.filter((constant) => {
        const prefix = names.prefix(constant);
        const kin = [before, after].find(
          (at) => at !== undefined && prefix !== undefined && names.prefix(at) === prefix,
        );
        if (kin !== undefined) return isMoved(kin);
        return isMoved(before) && (isMoved(after) || run.length <= TRAILING_CONSTANTS);
      });
    });
  return moved | setOf(following);
}
