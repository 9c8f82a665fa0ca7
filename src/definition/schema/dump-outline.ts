// Chooses from a dump what belongs to one schema.
import { RESERVED_PREFIX } from '../../postgres/names.js';
import type { Outline, Part } from './assemble.js';
import { type Dependencies, isIn } from './dependencies.js';
import type { DumpEntry } from './dump-entries.js';

/** pg_dump puts the rows before the first of these. */
const AFTER_ROWS =
  /^((CHECK |FK )?CONSTRAINT|INDEX( ATTACH)?|(EVENT )?TRIGGER|RULE|POLICY|ROW SECURITY|STATISTICS|PUBLICATION.*|DEFAULT ACL)$/;
/** The first two come from the catalog, since they may be there already. A user mapping holds a password. */
const NEVER = ['SCHEMA', 'EXTENSION', 'USER MAPPING'];
/** The steps that make no object. In another schema they are a partition's, since its other tables are not dumped. */
const OF_A_PARTITION = ['TABLE ATTACH', 'INDEX ATTACH', 'ROW SECURITY', 'SEQUENCE OWNED BY'];

function needsOf(graph: Dependencies, key: string): string[] {
  // CREATE TABLE holds the defaults and the checks.
  const inline = graph.attachments.of(key).filter((part) => isIn(part, 'default', 'constraint'));
  return [...[key, ...inline].flatMap((object) => graph.needs.of(object)), ...graph.holders.of(key)];
}

/** Adds the database's own objects that go with `chosen`: those that it needs, and the casts and triggers made from it. */
function withGlobals(chosen: Set<Part>, parts: Part[]): void {
  const globals = new Map(parts.flatMap((part) => (part.isGlobal && part.key ? [[part.key, part] as const] : [])));
  const keys = new Set([...chosen].map(({ key }) => key));
  for (const [key, part] of globals) {
    if (isIn(key, 'cast', 'transform', 'eventTrigger') && part.needs.some((needed) => keys.has(needed)))
      chosen.add(part);
  }
  for (const { needs } of chosen) for (const key of needs) if (globals.has(key)) chosen.add(globals.get(key)!);
}

/** `members` are the keys of the stored tables and their partitions. */
export function outlineOfDump(
  entries: DumpEntry[],
  graph: Dependencies,
  schema: string,
  members: Set<string>,
): Omit<Outline, 'wanted'> {
  const isOfMember = ({ key, object }: DumpEntry): boolean =>
    key === undefined
      ? OF_A_PARTITION.includes(object.kind)
      : [graph.whole(key), ...graph.holders.of(graph.whole(key))].some((holder) => members.has(holder));
  const parts: Part[] = [];
  const chosen = new Set<Part>();
  for (const entry of entries) {
    const { key, object } = entry;
    if (NEVER.includes(object.kind) || object.name.startsWith(RESERVED_PREFIX)) continue;
    const isOwn = entry.schema === schema.replaceAll(/[\n\r]/g, ' ') || isOfMember(entry);
    const isGlobal = !isOwn && entry.schema === '-';
    parts.push({ key, object, isGlobal, needs: key === undefined ? [] : needsOf(graph, graph.whole(key)) });
    if (isOwn) chosen.add(parts.at(-1)!);
  }
  withGlobals(chosen, parts);
  const ordered = parts.filter((part) => chosen.has(part));
  const firstAfter = ordered.findIndex(({ object }) => AFTER_ROWS.test(object.kind));
  const afterRows = firstAfter < 0 ? [] : ordered.splice(firstAfter);
  return { beforeRows: ordered, afterRows };
}
