// Which of the root's tables a source's table is: the one of its OID while the source is the same, and else of its name.
import { isDeepStrictEqual } from 'node:util';
import { type Root, type RootTable, withholds } from '../../../core/format/manifest/root.js';
import type { StoredSettings } from '../../../core/format/manifest/settings-schema.js';
import type { Session } from '../../../db/postgres/session.js';
import { displayName } from '../../../db/postgres/sql.js';
import { findAncestors, type Identity } from '../../../db/source/identity.js';
import { sameOrigin } from '../earlier-version.js';
import type { Admitted, ClaimedTable, Publication } from '../site.js';
import { unclearSettings } from './follow-columns.js';

export const isOfDatabase = ({ source }: RootTable, database: Publication['origin']): boolean =>
  sameOrigin(source, { ...source, ...database });

const selectionOf = ({ settings: { columns, exclude, where, fdColumns } }: RootTable): unknown[] => [
  columns,
  exclude,
  where,
  fdColumns,
];

function stricter(settings: StoredSettings, other: StoredSettings): StoredSettings {
  return {
    ...settings,
    alpha: Math.min(settings.alpha, other.alpha),
    split: other.split === 'all' ? 'all' : settings.split,
    padding: other.padding === 'full' ? 'full' : settings.padding,
  };
}

export class KnownTables {
  private readonly byName: Map<string, RootTable>;
  private readonly byOid = new Map<number, RootTable[]>();

  constructor(
    { tables }: Root,
    private readonly database: Publication['origin'],
  ) {
    this.byName = new Map(tables.map((table) => [table.name, table]));
    for (const table of tables) {
      const oid = isOfDatabase(table, database) ? table.identity?.oid : undefined;
      if (oid !== undefined) this.byOid.set(oid, [...(this.byOid.get(oid) ?? []), table]);
    }
  }

  storedAs(name: string): RootTable | undefined {
    return this.byName.get(name);
  }

  isSameTable(earlier: RootTable | undefined, { oid }: Identity): boolean {
    return earlier?.identity?.oid === oid && isOfDatabase(earlier, this.database);
  }

  /** What this table was stored as before it was renamed or moved. */
  formerNames({ origin }: ClaimedTable, { oid }: Identity): RootTable[] {
    return (this.byOid.get(oid) ?? []).filter(({ source }) => !sameOrigin(source, origin));
  }

  /** The table whose settings hold. Where two tables have swapped names, as in a reload, the stricter of both do. */
  settingsSource(claim: ClaimedTable, identity: Identity): RootTable | undefined {
    const named = this.storedAs(claim.name.name);
    if (this.isSameTable(named, identity) && !named?.state) return named;
    const candidates = [...this.formerNames(claim, identity), ...(named ? [named] : [])];
    const live = candidates.filter(({ state }) => state !== 'left');
    const considered = live.some(({ settings }) => withholds(settings)) ? live : candidates;
    const withholding = considered.filter(({ settings }) => withholds(settings));
    const [chosen = live[0] ?? candidates[0]] = withholding;
    const rival = withholding.find((other) => !isDeepStrictEqual(selectionOf(other), selectionOf(chosen!)));
    if (rival)
      throw unclearSettings(
        `It may be the table that was stored as ${displayName(chosen!.source)} or as ${displayName(rival.source)}, which left out different things.`,
      );
    return (
      chosen && { ...chosen, settings: candidates.map(({ settings }) => settings).reduce(stricter, chosen.settings) }
    );
  }
}

/**
 * A table that withheld something has left, and no OID says where to. Its rows may now come in through a table that it was
 * attached to, or through a copy under another name.
 */
export async function refuseSuccessors(
  { source, refusals }: Publication,
  gone: RootTable[],
  tables: { admitted: Admitted; oid: number; isNew: boolean }[],
): Promise<void> {
  const followed = new Set(tables.map(({ oid }) => oid));
  const withholding = gone.filter(({ settings, identity }) => withholds(settings) && !followed.has(identity?.oid ?? 0));
  if (withholding.length === 0) return;
  const ancestors = await findAncestors(
    source,
    withholding.flatMap(({ identity }) => identity?.oid ?? []),
  );
  for (const { settings, identity, columns = [], source: former } of withholding) {
    const all = columns.flatMap(({ name, isFormer }) => (isFormer ? [] : name));
    const excluded = settings.columns
      ? all.filter((name) => !settings.columns!.includes(name))
      : (settings.exclude ?? []);
    for (const { admitted, oid, isNew } of tables) {
      const sent = admitted.table.source.columns.map(({ name }) => name);
      const sendsExcluded = excluded.some((name) => sent.includes(name));
      const sendsFiltered = settings.where !== undefined && admitted.table.settings.where === undefined;
      const isParent =
        ancestors.some((link) => link.oid === identity?.oid && link.ancestor === oid) && !admitted.table.settings.only;
      const isAlike = isNew && (sendsExcluded || all.every((name) => sent.includes(name)));
      if ((isParent || isAlike) && (sendsExcluded || sendsFiltered))
        refusals.add(
          displayName(admitted.relation),
          unclearSettings(
            `${displayName(admitted.relation)} may now hold what was left out of ${displayName(former)}, which is gone.`,
          ),
        );
    }
  }
}
