// Going on from the rows that a run had staged when it was cut off.
import { changedMeanwhile, hasCode } from '../../../core/errors.js';
import { storedRowCount } from '../../../core/format/manifest/manifest.js';
import { formatCount } from '../../../core/limits.js';
import { PlanBuilder } from '../../../core/scheme/plan-builder.js';
import type { EngineSettings } from '../../../db/job/settings.js';
import { deleteManifest } from '../../../db/provider/manifest-store.js';
import { findShape } from '../../../db/provider/stored-table.js';
import { prepare, type Prepared } from '../../plan/prepare.js';
import { missingColumns } from '../../read/open-stored.js';
import { completePartial } from '../delta/complete-partial.js';
import type { Run } from '../publication.js';
import type { Version } from '../site.js';
import { Stamping } from '../stamps/stamping.js';
import { stageVersion } from '../version.js';
import { countDepartures, deletedByRewrite, noteAfter, publishVersion } from '../write-version.js';

/** The staged rows are the base of a delta against this run's own snapshot. Undefined if there are none to go on from. */
export async function resume(
  run: Run,
  engine: EngineSettings,
): Promise<{ prepared: Prepared; version: Version } | undefined> {
  const { job, site, table, settings, target } = run;
  const found = await site.findStaged?.(run);
  const shape = found && (await findShape(target, found.staged.name));
  if (!found || !shape || missingColumns(shape, found.note.manifest).length > 0) return undefined;
  const { staged, note } = found;
  const stored = { ...note, session: target, table: staged.name };
  const stamping = new Stamping(run);
  const { scan, version } = await completePartial(run, stored, stamping, engine, (rows, written) =>
    staged.load(rows, () => noteAfter(note, written)),
  ).catch(async (error: unknown) => {
    if (!hasCode(error, 'TAMPERED')) throw error;
    // Otherwise every later run would fail on the same rows.
    await job.transaction('target', (session) => deleteManifest(session, staged.name));
    throw changedMeanwhile(
      'target',
      `The rows that an earlier run had staged were damaged, and are given up. ${error.problem}`,
    );
  });
  if (!version) {
    const prepared = await prepare({ job, table, scan, settings, engine });
    return { prepared, version: await publishVersion(run, prepared, engine.jobs, stamping) };
  }

  const rows = storedRowCount(version);
  job.note(`An earlier run had sent ${formatCount(rows - version.inserted)} of the ${formatCount(rows)} rows.`);
  const indexes = version.indexes && { ...version.indexes, obsolete: undefined };
  const whole: Version = { ...version, indexes, mode: 'full', inserted: rows, deleted: deletedByRewrite(run) };
  await stageVersion(
    run,
    whole,
    await site.receive(run, scan.spool.rowCount, await countDepartures(run, scan), staged),
  );
  await stamping.save(whole);
  const plan = { ...new PlanBuilder().build(), counts: version.added };
  return {
    version: whole,
    prepared: { table, settings, scan, layout: version.manifest, profile: version.profile, plan },
  };
}
