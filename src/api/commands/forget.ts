import { outdated, refused } from '../../core/errors.js';
import { runJob } from '../../db/job/job.js';
import { loadKey } from '../../db/job/load-key.js';
import type { JobOptions, JobReport, KeyOptions, TableOptions } from '../../db/job/options.js';
import { pinRoots } from '../../db/ledger/consult.js';
import { displayName } from '../../db/postgres/sql.js';
import { commitWork } from '../../db/postgres/transaction.js';
import { StoreEntries } from '../../db/provider/entries.js';
import { targetSchemaOf } from '../../db/provider/target-name.js';
import { chooseVersion, parseAsOf } from '../../work/read/root/as-of.js';
import { describeDiscrepancy } from '../../work/read/root/store-state.js';
import { AS_FOUND } from '../../work/write/root/base-root.js';
import { RootWriter } from '../../work/write/root/root-writer.js';

export interface ForgetOptions extends JobOptions, KeyOptions, Pick<TableOptions, 'targetSchema'> {
  /** The oldest version to keep: its number, or a time at which it was current. */
  before: string | number | Date;
  /** Is told which versions would be erased before anything is locked, and throws to stop it. */
  confirm?: (versions: number[]) => Promise<void> | void;
}

export interface ForgetResult extends JobReport {
  forgotten: number[];
  /** The versions that remain. */
  kept: number[];
}

/** Erases earlier versions, with the rows that only they have. The latest always stays. */
export function forget(options: ForgetOptions): Promise<ForgetResult> {
  return runJob(options, async (job) => {
    const [schema, before] = [targetSchemaOf(options), parseAsOf(options.before, '--before')];
    const key = await loadKey(job, options);
    const session = await job.connect('target');
    await job.begin(session, 'write');
    const writer = await RootWriter.load(job, session, { schema, key }, AS_FOUND);
    const { root: seen } = writer.base;
    if (seen.version === 0)
      throw refused(
        'NOT_ENCRYPTED',
        `The schema "${schema}" of ${session.address} holds nothing under this key.`,
        'Check --target, --target-schema and the key.',
      );
    const first = seen.earlier[0] ?? seen;
    const isPast = typeof before === 'number' ? before <= first.version : before < new Date(first.at);
    // The number after a version that is gone may itself have been skipped.
    const asked = typeof before === 'number' && before <= seen.version ? before : undefined;
    const oldest = isPast ? first.version : (asked ?? chooseVersion(seen, before).version);
    const doomed = seen.earlier.flatMap(({ version }) => (version < oldest ? version : []));
    if (doomed.length > 0) await options.confirm?.(doomed);

    const root = await writer.lock();
    if (writer.base.discrepancy)
      throw outdated(
        describeDiscrepancy(writer.base, schema),
        'Run sync first, or give --no-ledger to erase from what the provider has.',
      );
    const earlier = root.earlier.filter(({ version }) => version >= oldest);
    const committed =
      doomed.length > 0 ? await writer.write({ earlier }, new StoreEntries(session, schema)) : undefined;
    await commitWork(session);
    await pinRoots(job, committed ? [committed] : []);

    for (const { source, state } of root.tables)
      if (state === 'left')
        job.warn(`${displayName(source)} has left the source, and is still stored. sync --drop-missing removes it.`);
    const now = committed?.root ?? root;
    const kept = [...now.earlier, now].map(({ version }) => version);
    return {
      forgotten: root.earlier.flatMap(({ version }) => (kept.includes(version) ? [] : version)),
      kept,
      ...job.report,
    };
  });
}
