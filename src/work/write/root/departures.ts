// How many of a stored table's rows a full rewrite loses. A delta knows the number; here a sample of the stored rows tells it.
import { CipherTasks, cipherSetup } from '../../../core/format/cipher/cipher-tasks.js';
import { intactRows } from '../../../core/format/cipher/open-rows.js';
import { RunKeys } from '../../../core/format/cipher/run-keys.js';
import type { Manifest } from '../../../core/format/manifest/manifest-schema.js';
import { type OpenedManifest, storedRowCount } from '../../../core/format/manifest/manifest.js';
import { foldCase } from '../../../db/postgres/names.js';
import { hashColumns, type RowBatch } from '../../../core/rows/row-batch.js';
import { everyNthRow } from '../../../db/provider/row-sample.js';
import { readSoundRows } from '../../../db/provider/stored-rows.js';
import { columnNames } from '../../../db/source/open-table.js';
import { rescan, type Scan } from '../../plan/scan.js';
import { missingColumns } from '../../read/open-stored.js';
import type { Run } from '../publication.js';

/** This many give a share to within about 2%. */
const SAMPLE_ROWS = 2500;

function rowHashes(batch: RowBatch, columns: number[]): Int32Array {
  const hashes = new Int32Array(batch.rowCount);
  for (const cells of hashColumns(batch, columns))
    for (let row = 0; row < hashes.length; row++) hashes[row] = Math.imul(hashes[row]!, 0x9e3779b1) + cells[row]!;
  return hashes;
}

/** Each stored column's place and the source's, by name or else by position. Undefined if one was dropped. */
function pairColumns({ table, settings }: Run, { columns }: Manifest): [stored: number, now: number][] | undefined {
  const names = columnNames(table);
  const isAmong = (list: string[], name: string): boolean =>
    list.some((typed) => [typed, foldCase(typed)].includes(name));
  const pairs: [number, number][] = [];
  for (const [place, { name }] of columns.entries()) {
    const isLeftOut = isAmong(settings.exclude ?? [], name) || (settings.columns && !isAmong(settings.columns, name));
    const isRenamed = place < names.length && !columns.some((other) => other.name === names[place]);
    if (names.includes(name)) pairs.push([place, names.indexOf(name)]);
    else if (isRenamed) pairs.push([place, place]);
    else if (!isLeftOut) return undefined;
  }
  return pairs;
}

/** The stored source rows that the scanned source no longer has. It is exact up to the sample's size. */
export async function estimateDepartures(run: Run, { manifest, dataKey }: OpenedManifest, scan: Scan): Promise<number> {
  const { job, target, old } = run;
  const stored = manifest.rows.source;
  const fewer = Math.max(0, stored - scan.spool.rowCount);
  const pairs = pairColumns(run, manifest);
  if (!pairs || fewer === stored) return stored;
  if (!old || missingColumns(old, manifest).length > 0) return fewer;

  const [keys, cipher] = [new RunKeys(dataKey), new CipherTasks(cipherSetup(dataKey, manifest))];
  const unmatched = new Map<number, number>();
  let sampled = 0;
  // Until a delta adds to them, the rows lie shuffled, and the first are a random sample that takes no scan.
  const step = Math.ceil(storedRowCount({ manifest, dataKey }) / SAMPLE_ROWS);
  const sample =
    manifest.departed === undefined
      ? readSoundRows(target, old, manifest, SAMPLE_ROWS)
      : readSoundRows(target, everyNthRow(old, step), manifest, 2 * SAMPLE_ROWS);
  for await (const fields of sample) {
    const intact = intactRows(fields, keys);
    const opened = intact.rowCount > 0 ? cipher.open(intact) : { problem: '' };
    // Damage is for verify to report. It must not stop the run that replaces it.
    if ('problem' in opened) continue;
    rowHashes(
      opened.values,
      pairs.map(([place]) => place),
    ).forEach((hash, row) => {
      if (opened.marks[row]! < 0) return;
      unmatched.set(hash, (unmatched.get(hash) ?? 0) + 1);
      sampled++;
    });
  }
  if (sampled === 0) return fewer;

  let gone = sampled;
  for await (const batch of rescan(job, scan))
    for (const hash of rowHashes(
      batch,
      pairs.map(([, place]) => place),
    )) {
      const copies = unmatched.get(hash);
      if (!copies) continue;
      unmatched.set(hash, copies - 1);
      gone--;
    }
  return Math.max(fewer, Math.round((stored * gone) / sampled));
}
