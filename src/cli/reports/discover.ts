import type { LazyDiscoverResult } from '../../api/commands/discover.js';
import { formatCount, LIMITS } from '../../core/limits.js';
import type { NormalForms } from '../../work/discover/findings.js';
import type { Suggestion } from '../../work/discover/suggest/suggest.js';
import type { NearFd } from '../../work/discover/near-fds.js';
import { counted, fdText, indent, setText } from '../text.js';

export function suggestionSummary({ relations, repairFirst = [] }: Suggestion): string {
  if (relations.length === 1) return 'Leave the table whole: no FD that breaks BCNF is believable.';
  const split = `the table into ${counted(relations.length, 'table')}, which join back without loss.`;
  return repairFirst.length === 0
    ? `Split ${split}`
    : `Repair the cells that break ${counted(repairFirst.length, 'rule')}, and then split ${split}`;
}

/** For a suggestion that found nothing, and was made from the exact FDs alone. */
export function nearHint({ relations, repairFirst }: Suggestion): string | undefined {
  if (relations.length > 1 || repairFirst) return undefined;
  return 'One typo erases an FD. If the data may be dirty, store it with encrypt --near-fds, and add --near here.';
}

export const NEAR_NOTE =
  'Strength runs from 0 (chance) to 1 (exact). The owner finds the wrong cells with f2-pg clean.';

function nearText(rule: NearFd): string {
  return `${rule.strength.toFixed(2)}  ${fdText(rule)}`;
}

function* nearLines(nearFds: NearFd[], most: number): Generator<string> {
  const title = `The sample shows ${counted(nearFds.length, 'near FD')}. ${NEAR_NOTE}`;
  if (nearFds.length === 0) yield 'The sample shows no near FD of that strength. --min-strength asks for weaker ones.';
  yield* listLines(title, nearFds, nearText, most);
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
    ...indent([...described, ...[nearHint(suggested) ?? []].flat()]),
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
  const { table, rows, maxLhs, fdsAsOf, fds, keys, nearFds, normalization } = result;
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
  if (nearFds) yield* nearLines(nearFds, most);
  yield* listLines('FDs:', fds, fdText, most);
  yield* listLines('Keys:', keys, setText, most);
  if (normalization) yield* normalFormLines(normalization, most);
}
