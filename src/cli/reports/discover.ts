import type { LazyDiscoverResult } from '../../api/commands/discover.js';
import { formatCount, LIMITS } from '../../core/limits.js';
import type { NormalForms } from '../../work/discover/findings.js';
import type { Suggestion } from '../../work/discover/suggest/suggest.js';
import { counted, fdText, indent, setText } from '../text.js';

export function suggestionSummary({ relations }: Suggestion): string {
  return relations.length === 1
    ? 'Leave the table whole: no FD that breaks BCNF is believable.'
    : `Split the table into ${counted(relations.length, 'table')}, which join back without loss.`;
}

function suggestionLines(suggested: Suggestion): string[] {
  const { relations, foreignKeys, ddl } = suggested;
  const described = relations.flatMap(({ name, columns, key, reason }) => [
    `${name} (${columns.join(', ')})`,
    ...indent([
      `key: ${key.length > 0 ? setText(key) : 'none found'}`,
      ...foreignKeys
        .filter(({ relation }) => relation === name)
        .map((foreignKey) => `${setText(foreignKey.columns)} refers to ${foreignKey.references}`),
      ...(reason === undefined ? [] : [`why: ${reason}`]),
    ]),
  ]);
  return [
    '',
    `Suggested schema. ${suggestionSummary(suggested)}`,
    ...indent(described),
    ...(relations.length > 1 ? ['', ddl] : []),
    '',
  ];
}

/** Beside a suggestion, no more of a list is shown unless all are asked for. */
const FEW = 8;
const MORE = '--all-fds lists them all.';

/** The title is left out if there is no item. */
function* listLines<Item>(
  title: string,
  items: Iterable<Item>,
  text: (item: Item) => string,
  most: number,
): Generator<string> {
  let count = 0;
  for (const item of items) {
    if (count === 0) yield title;
    yield count++ < most ? `  ${text(item)}` : `  and more: ${MORE}`;
    if (count > most) return;
  }
}

function* normalFormLines({ bcnfViolations, relations, ddl, maxLhs }: NormalForms, most: number): Generator<string> {
  const count = Array.isArray(bcnfViolations) ? bcnfViolations.length : undefined;
  const which = maxLhs === undefined ? 'FD' : `FD of at most ${counted(maxLhs, 'column')}`;
  yield '';
  if (count === 0) yield `No ${which} breaks BCNF.`;
  const title = `BCNF is broken by ${count === undefined ? 'these FDs' : counted(count, 'FD')}:`;
  yield* listLines(title, bcnfViolations, fdText, most);
  yield '';
  yield `-- A lossless 3NF decomposition that keeps every ${which}, in ${counted(relations.length, 'table')}:`;
  yield relations.length <= most ? ddl : `-- ${MORE}`;
}

export function* discoverReport(result: LazyDiscoverResult, allFds = false): Generator<string> {
  const { table, rows, maxLhs, fdsAsOf, fds, keys, normalization } = result;
  const most = normalization && !allFds ? FEW : Infinity;
  const found =
    Array.isArray(fds) && Array.isArray(keys)
      ? `${counted(fds.length, 'minimal FD')} and ${counted(keys.length, 'minimal key')}`
      : `and more than ${formatCount(LIMITS.fds)} minimal FDs and keys`;
  const bound = maxLhs === undefined ? '' : ` of at most ${counted(maxLhs, 'column')}`;
  yield `${table} has ${counted(rows, 'row')}, ${found}${bound}.`;
  if (fdsAsOf !== undefined)
    yield `They are those of the source at ${fdsAsOf}. Its rows have changed since, and --revise-fds put off their revision.`;
  if (normalization) yield* suggestionLines(normalization.suggested);
  yield* listLines('FDs:', fds, fdText, most);
  yield* listLines('Keys:', keys, setText, most);
  if (normalization) yield* normalFormLines(normalization, most);
}
