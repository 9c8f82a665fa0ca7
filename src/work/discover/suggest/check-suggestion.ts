// The owner's check of a suggested schema. It need not be the one that this release would suggest, only a sound one.
import { migrationScript, type Schema, type SuggestedRelation } from './migration.js';

/** What the owner knows of the table. */
export interface Truth {
  /** The names that the script may read it by. */
  tableNames: string[];
  /** The columns that the relations must cover. */
  columns: string[];
  determines(lhs: string[], columns: string[]): boolean;
  isKey(columns: string[]): boolean;
}

const setText = (columns: string[]): string => `{${columns.join(', ')}}`;
const holdsAll = ({ columns }: SuggestedRelation, some: string[]): boolean =>
  some.every((name) => columns.includes(name));

/** The first relation keeps every row, so its key must be the table's. Each other one keeps a row for each key. */
function relationFault(relation: SuggestedRelation, isFirst: boolean, truth: Truth): string | false {
  const { name, columns, key } = relation;
  const holds = isFirst ? key.length === 0 || truth.isKey(key) : key.length > 0 && truth.determines(key, columns);
  return !(holds && holdsAll(relation, key)) && `${setText(key)} is no key of ${name}.`;
}

/** Joining a relation on columns that determine it adds no row, so the whole is lossless if all can be joined that way. */
function joinFaults([first, ...others]: SuggestedRelation[], truth: Truth): string[] {
  const joined = new Set(first?.columns);
  const waiting = new Set(others);
  for (let before; before !== waiting.size;) {
    before = waiting.size;
    for (const relation of waiting) {
      const shared = relation.columns.filter((name) => joined.has(name));
      if (!truth.determines(shared, relation.columns)) continue;
      for (const name of relation.columns) joined.add(name);
      waiting.delete(relation);
    }
  }
  return Array.from(waiting, ({ name }) => `${name} does not join back without loss.`);
}

function foreignKeyFaults({ relations, foreignKeys }: Schema): string[] {
  return foreignKeys.flatMap(({ relation, columns, references }) => {
    const [from, to] = [relation, references].map((name) => relations.find((each) => each.name === name));
    const isSound =
      from && columns.length > 0 && holdsAll(from, columns) && setText(columns) === (to && setText(to.key));
    return isSound ? [] : [`${setText(columns)} of ${relation} is no foreign key to ${references}.`];
  });
}

/** Sentences that say what is wrong with a suggestion. */
export function suggestionFaults(suggested: Schema & { ddl?: string }, truth: Truth): string[] {
  const { relations, ddl, repairFirst = [] } = suggested;
  const lost = truth.columns.filter((name) => !relations.some(({ columns }) => columns.includes(name)));
  // The owner is about to run the provider's SQL, so it may hold nothing but what has been checked.
  const isOurScript = ddl === undefined || truth.tableNames.some((name) => ddl === migrationScript(name, suggested));
  const unknown = [...new Set(relations.flatMap(({ columns }) => columns))].filter(
    (name) => !truth.columns.includes(name),
  );
  const broken = repairFirst.filter(({ lhs, rhs }) => !truth.determines(lhs, [rhs]));
  return [
    broken.length > 0 &&
      `It is for clean rows, and ${broken.length} of its rules must be repaired first: see f2-pg clean.`,
    unknown.length > 0 && `The table has no columns ${setText(unknown)}.`,
    lost.length > 0 && `No relation has the columns ${setText(lost)}.`,
    new Set(relations.map(({ name }) => name)).size < relations.length && 'Two relations have the same name.',
    relations.length > 1 &&
      relations.some(({ name }) => truth.tableNames.includes(name)) &&
      "A relation has the table's own name.",
    ...relations.map((relation, at) => relationFault(relation, at === 0, truth)),
    ...joinFaults(relations, truth),
    ...foreignKeyFaults(suggested),
    !isOurScript && 'The DDL is not what this release of f2-pg writes for these relations. Do not run it unread.',
  ].filter((fault) => fault !== false);
}
