// Which of the root's tables a source's table is: the one of its OID while the source is the same, and else of its name.
import { isDeepStrictEqual } from 'node:util';
import { type Root, type RootTable, withholds } from '../../../core/format/manifest/root.js';
import type { StoredSettings } from '../../../core/format/manifest/settings-schema.js';
import { displayName } from '../../../db/postgres/sql.js';
import type { Identity } from '../../../db/source/identity.js';
import { sameOrigin } from '../earlier-version.js';
import type { ClaimedTable, Publication } from '../site.js';
import { unclearSettings } from './follow-columns.js';

export const isOfDatabase = ({ source }: RootTable, database: Publication['origin']): boolean =>
  sameOrigin(source, { ...source, ...database });

const selectionOf = ({ settings: { columns, exclude, where, fdColumns } }: RootTable): unknown[] => [
  columns,
  exclude,
  where,
  fdColumns,
];

const hasColumnsOf = ({ columns = [] }: RootTable, identity: Identity): boolean =>
  columns.every(({ name, isFormer }) => isFormer ?? identity.columns.some((now) => now.name === name));

export function stricter(
  settings: StoredSettings,
  other: Pick<StoredSettings, 'alpha' | 'split' | 'padding'>,
): StoredSettings {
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
  private readonly byPartition = new Map<number, RootTable>();

  constructor(
    { tables }: Root,
    private readonly database: Publication['origin'],
  ) {
    this.byName = new Map(tables.map((table) => [table.name, table]));
    for (const table of tables) {
      if (!table.identity || !isOfDatabase(table, database)) continue;
      const { oid, kind, parts = [] } = table.identity;
      this.byOid.set(oid, [...(this.byOid.get(oid) ?? []), table]);
      // What its exclusions match are the parent's partitions, which are nothing to one that has been detached.
      const asParent = { ...table, settings: { ...table.settings, exclusions: undefined } };
      for (const part of kind.startsWith('p') ? parts : [])
        if (!table.state || !this.byPartition.has(part)) this.byPartition.set(part, asParent);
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

  /**
   * The table whose settings hold. Where two tables have swapped names, as in a reload, the stricter of both do.
   * A partition that has been detached keeps its parent's.
   */
  settingsSource(claim: ClaimedTable, identity: Identity): RootTable | undefined {
    const named = this.storedAs(claim.name.name);
    if (this.isSameTable(named, identity) && !named?.state) return named;
    const parent = identity.kind.endsWith('+') ? undefined : this.byPartition.get(identity.oid);
    const own = this.formerNames(claim, identity);
    const all = [...own, named, parent].filter((table) => table !== undefined);
    // A table that is stored already, and lacks columns of the one whose name it has taken, is no reload of that.
    const isUnrelated = own.some(({ state }) => !state) && named !== undefined && !hasColumnsOf(named, identity);
    const candidates = all.filter((table) => !(isUnrelated && table === named));
    const live = candidates.filter(({ state }) => state !== 'left');
    const considered = live.some(({ settings }) => withholds(settings)) ? live : candidates;
    const withholding = considered.filter(({ settings }) => withholds(settings));
    const [chosen = live[0] ?? candidates[0]] = withholding;
    const rival = withholding.find((other) => !isDeepStrictEqual(selectionOf(other), selectionOf(chosen!)));
    if (rival)
      throw unclearSettings(
        `It may be the table that was stored as ${displayName(chosen!.source)} or as ${displayName(rival.source)}, which left out different things.`,
      );
    return chosen && { ...chosen, settings: all.map(({ settings }) => settings).reduce(stricter, chosen.settings) };
  }
}
