import { namesOf } from '../../../core/fds/column-set.js';
import type { FunctionalDependency } from '../../../core/fds/name-dependencies.js';
import type { Profile } from '../../../core/fds/profile.js';
import { fitName } from '../normal-form-ddl.js';
import { decompose, type Part } from './decompose.js';
import { migrationScript, type Schema } from './migration.js';
import { Outline, type Repaired } from './outline.js';

export interface Suggestion extends Schema {
  /** Run on the plaintext table, it makes the relations and fills them. */
  ddl: string;
}

/** The longest left sides that a suggestion cannot do without. */
export const SUGGESTION_MIN_LHS = 2;

/** Of a name's 63 bytes, the rest are for the table's. */
const SUBJECT_BYTES = 30;

/** Each name begins with the table's, since the provider cannot know which others the owner has. */
function nameParts(table: string, parts: Part[], { names }: Outline): Map<Part, string> {
  const taken = new Set([table]);
  const nameOf = ({ key, columns, reason }: Part): string => {
    const subject = names.subject(key).join('_') || names.sharedPrefix(columns & ~key);
    const word = reason === undefined ? 'main' : /^\d*$/.test(subject ?? '') ? 'part' : subject!;
    const suffix = `_${fitName(word, '', SUBJECT_BYTES)}`;
    let name = fitName(table, suffix);
    for (let number = 2; taken.has(name); number++) name = fitName(table, `${suffix}_${number}`);
    taken.add(name);
    return name;
  };
  return new Map(parts.map((part) => [part, parts.length === 1 ? table : nameOf(part)]));
}

/** The FDs that the parts' keys need, and that wrong cells still break. */
function brokenRules(parts: Part[], outline: Outline): FunctionalDependency[] {
  const { names } = outline.names;
  return parts
    .slice(1)
    .flatMap(({ key, columns }) =>
      namesOf(columns & ~outline.exactClosure(key), names).map((rhs) => ({ lhs: namesOf(key, names), rhs })),
    );
}

/**
 * The schema that a person would draw for a table, from its FDs, its keys, and its columns' names and order alone.
 * `columns` are the profile's. Any others of `allColumns` stay in the first relation. With `repaired`, it is the schema
 * for the rows once they are clean.
 */
export function suggestSchema(
  table: string,
  columns: string[],
  profile: Profile,
  allColumns = columns,
  repaired?: Repaired,
): Suggestion {
  const outline = new Outline(profile, columns, repaired);
  const parts = decompose(outline);
  const names = nameParts(table, parts, outline);
  const moved = new Set(namesOf(outline.all & ~parts[0]!.columns, columns));
  const schema = {
    relations: parts.map((part, at) => ({
      name: names.get(part)!,
      columns: at === 0 ? allColumns.filter((name) => !moved.has(name)) : namesOf(part.columns, columns),
      key: namesOf(part.key, columns),
      reason: part.reason,
    })),
    foreignKeys: parts.flatMap((referred) =>
      parts
        .filter((part) => part.referred.includes(referred))
        .map((part) => ({
          relation: names.get(part)!,
          columns: namesOf(referred.key, columns),
          references: names.get(referred)!,
        })),
    ),
    ...(repaired && { repairFirst: brokenRules(parts, outline) }),
  };
  return { ...schema, ddl: migrationScript(table, schema) };
}
