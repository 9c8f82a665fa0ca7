import type { RowBatch } from '../../../core/rows/row-batch.js';
import { displayName } from '../../../db/postgres/sql.js';
import { anyMatches, leastMatches, lookUp, type Matches } from '../../../db/provider/lookup-index/read-index.js';
import type { Stored } from '../../read/read-stored.js';
import { isSelfContained } from '../plan/conditions.js';
import { type Lookup, lookupOf } from '../plan/lookups.js';
import type { PlanTree, Scan } from '../plan/plan-tree.js';
import type { Facts } from '../sql/statement-facts.js';
import type { RowLoader } from './load-rows.js';
import { KeyFinder } from './lookup-keys.js';
import type { HeldTable, Prober, StoreAccess, Workspace } from './workspace.js';

// Decides for each scan between an index and a full read, before any page of that index is fetched. The narrowest scan
// comes first, and its rows give the keys for those that are joined to it.

/** A lookup of more than these rows, and of more than a tenth of the table, saves little and shows the provider much. */
const FEW_ROWS = 1000;
const worthwhile = ({ manifest }: HeldTable): number => Math.max(FEW_ROWS, manifest.rows.source / 10);

/** A lookup whose keys are known. */
interface Route {
  /** At least so many rows match. */
  rows: number;
  find: (stored: Stored) => Promise<Matches>;
}

interface Need {
  scan: Scan;
  table: HeldTable;
  lookup?: Lookup;
}

function combined(routes: Route[], takesAll: boolean): Route {
  const counts = routes.map(({ rows }) => rows);
  return {
    rows: takesAll ? Math.min(...counts) : counts.reduce((sum, count) => sum + count, 0),
    async find(stored) {
      const found: Matches[] = [];
      for (const { find } of routes) found.push(await find(stored));
      const entries = found.flatMap((matches) => [...matches]);
      return new Map(takesAll ? entries.filter(([number]) => found.every((matches) => matches.has(number))) : entries);
    },
  };
}

export class Narrowing {
  private readonly provided = new Set<Scan>();
  private readonly keys: KeyFinder;
  /** The partitions of a table all ask for the same keys. */
  private readonly routes = new Map<string, Route>();

  constructor(
    private readonly workspace: Workspace,
    private readonly store: StoreAccess,
    private readonly loader: RowLoader,
    private readonly plan: PlanTree,
    private readonly facts: Facts,
    prober: Prober,
  ) {
    this.keys = new KeyFinder(workspace.parser, prober, plan, facts, this.provided);
  }

  async provideAll(): Promise<void> {
    const { workspace, facts } = this;
    let open = this.plan.scans.flatMap((scan): Need | [] => {
      const table = workspace.tableOf(scan.relation);
      if (!table) return [];
      const indexed = { indexes: table.manifest.indexes ?? [], isBytewise: workspace.isBytewise };
      return {
        scan,
        table,
        lookup: this.mayNarrow(table) && !facts.renamesColumns ? lookupOf(scan, indexed) : undefined,
      };
    });
    for (const need of open) if (!need.lookup && !this.limitRoute(need)) await this.loader.loadWhole(need.table);
    for (;;) {
      for (const { scan, table } of open) if (table.isWhole) this.provided.add(scan);
      open = open.filter(({ scan }) => !this.provided.has(scan));
      if (open.length === 0) return;
      await this.provideNext(open);
    }
  }

  private mayNarrow({ isOfExtension }: HeldTable): boolean {
    // A function that scans a table has it loaded whole, and the plan's own scan cannot be told from the function's.
    const isTriedOut = this.facts.hasHiddenReads && this.workspace.reachable.size > 0;
    return this.store.useIndexes && !isOfExtension && !isTriedOut;
  }

  private async provideNext(open: Need[]): Promise<void> {
    const routed: (Need & { route: Route })[] = [];
    const doubtful = new Set<HeldTable>();
    for (const need of open) {
      const route = this.limitRoute(need) ?? (need.lookup && (await this.routeOf(need.table, need.lookup)));
      if (route) routed.push({ ...need, route });
      else doubtful.add(need.table);
    }
    // A table that may yet be read whole for another of its scans comes last.
    const rank = ({ table }: Need): number => Number(doubtful.has(table));
    const [best] = routed.sort((a, b) => rank(a) - rank(b) || a.route.rows - b.route.rows);
    if (best) {
      const together = routed.filter(({ table, route }) => table === best.table && route.rows <= best.route.rows);
      const routes = together.map(({ route }) => route);
      await this.loader.loadMatches(best.table, combined(routes, false).find);
      // A NULL has no entry, so an index may have too few rows for a LIMIT.
      if (together.some(({ scan, route }) => scan.isLimited && best.table.numbers.size < route.rows))
        await this.loader.loadWhole(best.table);
      for (const { scan } of together) this.provided.add(scan);
      return;
    }
    // The rows of a table that has a condition of its own may still narrow the others.
    const isFiltered = ({ scan }: Need): number =>
      Number(scan.requirements.some(({ condition }) => isSelfContained(condition, scan.alias)));
    const size = ({ table }: Need): number => table.manifest.rows.source;
    await this.loader.loadWhole(open.toSorted((a, b) => isFiltered(b) - isFiltered(a) || size(a) - size(b))[0]!.table);
  }

  /** A small table is read whole, which gives a LIMIT the rows that the source would. */
  private limitRoute({ scan, table }: Need): Route | undefined {
    const { largestLimit: rows } = this.facts;
    const { manifest, relation } = table;
    const isAllOfTable = relation.schema === 'pg_temp' || displayName(scan.relation) === displayName(relation);
    const isLarge = manifest.rows.source > Math.max(FEW_ROWS, 10 * rows);
    if (!scan.isLimited || !isAllOfTable || !isLarge || !manifest.indexes?.length || !this.mayNarrow(table))
      return undefined;
    // Rows that are neighbours in an index of the key share no value.
    const ofKey = manifest.indexes.findIndex(({ column }) => column === manifest.primaryKey?.[0]);
    return { rows, find: (stored) => anyMatches(stored, Math.max(0, ofKey), rows) };
  }

  private async routeOf(table: HeldTable, lookup: Lookup): Promise<Route | undefined> {
    let route: Route | undefined;
    if ('index' in lookup) {
      const cells = await this.keys.cells(lookup.keys, table.manifest.indexes![lookup.index]!, table.manifest);
      route = cells && (await this.indexRoute(table, lookup.index, cells));
    } else {
      const parts = 'all' in lookup ? lookup.all : lookup.any;
      const routes: Route[] = [];
      for (const part of parts) routes.push(...[(await this.routeOf(table, part)) ?? []].flat());
      if ('all' in lookup ? routes.length > 0 : routes.length === parts.length)
        route = combined(routes, 'all' in lookup);
    }
    return route && route.rows <= worthwhile(table) ? route : undefined;
  }

  private async indexRoute(table: HeldTable, index: number, cells: RowBatch[]): Promise<Route> {
    const spelled = cells.map(({ view }) => Buffer.from(view.buffer, view.byteOffset, view.byteLength).toString('hex'));
    const name = JSON.stringify([table.place, index, spelled]);
    const known = this.routes.get(name);
    if (known) return known;
    const frequent = await this.store.withStored(table, (_, stored) =>
      Promise.resolve(stored.manifest.indexes ? leastMatches(stored, index, cells) : Infinity),
    );
    let matches: Promise<Matches> | undefined;
    const route: Route = {
      rows: cells.reduce((sum, { rowCount }) => sum + rowCount, frequent),
      find: (stored) => (matches ??= lookUp(stored, index, cells)),
    };
    this.routes.set(name, route);
    return route;
  }
}
