import type { LazyDiscoverResult } from '../../jobs/discover.js';
import { formatCount, LIMITS } from '../../limits.js';
import type { NormalForms } from '../../normal-forms/findings.js';
import type { Suggestion } from '../../normal-forms/suggest/suggest.js';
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

/** The title is left out if there is no item. */
function* listLines<Item>(title: string, items: Iterable<Item>, text: (item: Item) => string): Generator<string> {
  let isFirst = true;
  for (const item of items) {
    if (isFirst) yield title;
    isFirst = false;
    yield `  ${text(item)}`;
  }
}

function* normalFormLines({ bcnfViolations, relations, ddl, maxLhs }: NormalForms): Generator<string> {
  const count = Array.isArray(bcnfViolations) ? bcnfViolations.length : undefined;
  const which = maxLhs === undefined ? 'FD' : `FD of at most ${counted(maxLhs, 'column')}`;
  yield '';
  if (count === 0) yield `No ${which} breaks BCNF.`;
  const title = `BCNF is broken by ${count === undefined ? 'these FDs' : counted(count, 'FD')}:`;
  yield* listLines(title, bcnfViolations, fdText);
  yield '';
  yield `-- A lossless 3NF decomposition that keeps every ${which}, in ${counted(relations.length, 'table')}:`;
  yield ddl;
}

export function* discoverReport(result: LazyDiscoverResult): Generator<string> {
  const { table, rows, maxLhs, fds, keys, normalization } = result;
  const found =
    Array.isArray(fds) && Array.isArray(keys)
      ? `${counted(fds.length, 'minimal FD')} and ${counted(keys.length, 'minimal key')}`
      : `and more than ${formatCount(LIMITS.fds)} minimal FDs and keys`;
  const bound = maxLhs === undefined ? '' : ` of at most ${counted(maxLhs, 'column')}`;
  yield `${table} has ${counted(rows, 'row')}, ${found}${bound}.`;
  if (normalization) yield* suggestionLines(normalization.suggested);
  yield* listLines('FDs:', fds, fdText);
  yield* listLines('Keys:', keys, setText);
  if (normalization) yield* normalFormLines(normalization);
}
