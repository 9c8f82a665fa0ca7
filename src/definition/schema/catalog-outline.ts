// A schema without pg_dump: its tables, and the kinds of object that tables can need.
import { RESERVED_PREFIX } from '../../postgres/names.js';
import type { Session } from '../../postgres/session.js';
import type { Outline, Part } from './assemble.js';
import { describeObjects } from './catalog-objects.js';
import { describeTables, type TableStep } from './catalog-tables.js';
import { type Dependencies, isIn, keyOf, oidOf } from './dependencies.js';

/** Each after its parents, and after the tables whose row types it uses. */
function inOrderOfNeed(graph: Dependencies, members: Set<string>): number[] {
  const seen = new Set<string>();
  const visit = (key: string): number[] => {
    if (seen.has(key)) return [];
    seen.add(key);
    const before = [...graph.needs.of(key), ...graph.holders.of(key)].flatMap(visit);
    return members.has(key) ? [...before, oidOf(key)] : before;
  };
  return [...members].flatMap(visit);
}

/** `members` are the keys of the stored tables and their partitions, and `excluded` those of the other tables. */
export async function outlineOfCatalog(
  session: Session,
  graph: Dependencies,
  home: string,
  members: Set<string>,
  excluded: Set<string>,
): Promise<Outline & { leftOut: string[] }> {
  const isStored = (key: string): boolean => ![key, ...graph.holders.of(key)].some((table) => excluded.has(table));
  const inSchema = [...graph.neededBy.of(home), ...graph.attachments.of(home)].filter(
    (key) =>
      isStored(key) &&
      !members.has(key) &&
      graph.holders.of(key).every((holder) => isIn(key, 'relation') || !members.has(holder)),
  );
  const global = [...inSchema, ...members]
    .flatMap((key) => [...graph.neededBy.of(key), ...graph.attachments.of(key)])
    .filter((key) => isIn(key, 'cast', 'transform', 'eventTrigger', 'publishedTable'));
  const others = (await describeObjects(session, [...new Set([...inSchema, ...global])])).filter(
    ({ name }) => !name.includes(`.${RESERVED_PREFIX}`),
  );
  const ofParts = [...members].flatMap((table) => [
    ...graph.holders.of(table),
    ...graph.attachments.of(table).flatMap((part) => graph.needs.of(part)),
  ]);

  const toPart = ({ table, makes, object }: TableStep): Part => ({
    key: makes === null ? undefined : keyOf('relation', makes),
    object,
    needs: makes === table ? graph.needs.of(keyOf('relation', table)) : [],
  });
  const { beforeRows, afterRows } = await describeTables(session, inOrderOfNeed(graph, members));
  return {
    beforeRows: beforeRows.map(toPart),
    afterRows: afterRows.map(toPart),
    wanted: [...others.flatMap(({ key, object }) => (object ? key : [])), ...ofParts],
    leftOut: others.flatMap(({ label, object }) => (object ? [] : label)).sort(),
  };
}
