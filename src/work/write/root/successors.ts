// The rows of a table that withheld something may come in through another: one that it was attached to, or a copy of it.
import { type Root, type RootTable, withholds } from '../../../core/format/manifest/root.js';
import type { StoredSettings } from '../../../core/format/manifest/settings-schema.js';
import { foldCase } from '../../../db/postgres/names.js';
import { displayName } from '../../../db/postgres/sql.js';
import { identifyTables } from '../../../db/source/identity.js';
import { columnNames } from '../../../db/source/open-table.js';
import type { Admitted, Publication } from '../site.js';
import { unclearSettings } from './follow-columns.js';
import { isOfDatabase } from './follow-tables.js';

export interface Candidate {
  admitted: Admitted;
  /** The OIDs of the partitions and heirs that it did not have when it was last stored. */
  gained: Set<number>;
  /** Whether it has no settings of its own. */
  isNew: boolean;
}

const namesOf = ({ columns = [] }: RootTable): string[] =>
  columns.flatMap(({ name, isFormer }) => (isFormer ? [] : name));

function excludedFrom(table: RootTable): string[] {
  const { columns, exclude = [] } = table.settings;
  const isAmong = (list: string[], name: string): boolean =>
    list.some((typed) => [typed, foldCase(typed)].includes(name));
  return namesOf(table).filter((name) => isAmong(exclude, name) || (columns && !isAmong(columns, name)));
}

const lacksLimits = (settings: StoredSettings, { where, fdColumns }: StoredSettings): boolean =>
  (where !== undefined && settings.where !== where) || (fdColumns !== undefined && settings.fdColumns === undefined);

/** `gone` are the tables that have left the source since the last run, with no OID to say where to. */
export async function refuseSuccessors(
  { source, origin, refusals }: Publication,
  { tables }: Root,
  gone: RootTable[],
  candidates: Candidate[],
): Promise<void> {
  const withholding = tables.filter(({ settings }) => withholds(settings));
  const oidOf = (table: RootTable): number | undefined =>
    isOfDatabase(table, origin) ? table.identity?.oid : undefined;
  const unplaced = withholding.filter((table) => oidOf(table) === undefined && gone.includes(table));
  const byName = await identifyTables(
    source,
    unplaced.map((table) => table.source),
  );

  for (const former of withholding) {
    const oid = oidOf(former) ?? byName[unplaced.indexOf(former)]?.oid ?? 0;
    const [excluded, isGone] = [excludedFrom(former), gone.includes(former)];
    for (const { admitted, gained, isNew } of candidates) {
      if (!gained.has(oid) && !(isGone && isNew)) continue;
      const { settings } = admitted.table;
      const sent = columnNames(admitted.table);
      const isAlike = gained.has(oid) || namesOf(former).every((name) => sent.includes(name));
      const sendsMore = !withholds(settings) || lacksLimits(settings, former.settings);
      if (!excluded.some((name) => sent.includes(name)) && !(isAlike && sendsMore)) continue;
      const [table, from] = [displayName(admitted.relation), displayName(former.source)];
      const why = gained.has(oid) ? 'has become a part of it' : 'is gone';
      refusals.add(table, unclearSettings(`${table} may now hold what was left out of ${from}, which ${why}.`));
    }
  }
}
