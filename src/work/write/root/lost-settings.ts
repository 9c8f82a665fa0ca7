// Where the ledger has no copy of a store's root, a table's newest manifest may be lost, or under another key. The sync
// must then send no more than the last one is known to have sent.
import type { StoredSettings } from '../../../core/format/manifest/settings-schema.js';
import { listSome } from '../../../core/limits.js';
import { askIfOutdated, consultLedger } from '../../../db/ledger/consult.js';
import { type LastSettings, readLastSettings } from '../../../db/ledger/last-settings.js';
import { PACK_PREFIX } from '../../../db/provider/stored-cells.js';
import type { NumberedColumn } from '../../../db/source/identity.js';
import { selectColumns } from '../../../db/source/select-columns.js';
import type { Earlier } from '../earlier-version.js';
import type { WriteRequest } from '../request.js';
import type { ClaimedTable, Publication } from '../site.js';
import type { Base } from './base-root.js';
import { unclearSettings } from './follow-columns.js';

/** What is still known of settings that cannot be read. */
export type Traces = Partial<Pick<LastSettings, 'columns' | 'settings'>>;

/** In the order of `claimed`. Undefined for a table whose settings are at hand, or that has never been stored. */
export async function traceLostSettings(
  { job, target }: Publication,
  { root, isPinned, discrepancy }: Base,
  claimed: ClaimedTable[],
  stored: (Earlier | undefined)[],
): Promise<(Traces | undefined)[]> {
  const isVouchedFor = isPinned && (!discrepancy || discrepancy.pinned !== undefined);
  const inRoot = new Set(root.tables.map(({ name }) => name));
  const isSettled = (index: number): boolean =>
    isVouchedFor && (inRoot.has(claimed[index]!.name.name) || !stored[index]?.old);
  if (claimed.every((_, index) => isSettled(index))) return [];

  const { schema } = claimed[0]!.name;
  const runs = (await consultLedger(job, (ledger) => readLastSettings(ledger, target.address, schema))) ?? [];
  const lastRuns = new Map(runs.map((run) => [run.name, run]));
  const manifests = stored.flatMap((earlier) => earlier?.previous?.manifest ?? []);
  const problems = runs.length > 0 ? await askIfOutdated(job, target, manifests) : undefined;
  const outdated = new Set(manifests.filter((_, index) => problems?.[index] !== undefined));

  return claimed.map(({ name, origin }, index) => {
    const { previous, old, listed } = stored[index] ?? {};
    if (isSettled(index) || (previous && !outdated.has(previous.manifest))) return undefined;
    const last = lastRuns.get(name.name);
    if (last?.sourceSchema === origin.schema && last.sourceTable === origin.name)
      return last.runId === listed?.runId ? undefined : last;
    // The provider's word on the columns is enough to refuse by.
    return old && !listed ? { columns: old.columns.map((column) => column.name) } : undefined;
  });
}

export function refuseWidening(
  { columns: sent, settings: last }: Traces,
  settings: StoredSettings,
  columns: NumberedColumn[],
  given: WriteRequest['given'],
): void {
  const isChosen = (given.columns ?? given.exclude) !== undefined;
  const mayCompare = sent && !isChosen && !sent.some((name) => name.startsWith(PACK_PREFIX));
  const added = mayCompare ? selectColumns(columns, settings).filter(({ name }) => !sent.includes(name)) : [];
  const withheld = [
    added.length > 0 && `did not send ${listSome(added.map(({ name }) => `"${name}"`))}`,
    last?.filtered === true && given.where === undefined && 'had a --where',
    last?.fdColumns !== undefined && settings.fdColumns === undefined && 'had --fd-columns',
  ].filter((what) => what !== false);
  if (withheld.length > 0)
    throw unclearSettings(`The settings of the table's last run cannot be read, and it ${withheld.join(', and ')}.`);
}
