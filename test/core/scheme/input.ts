import { profileTable } from '../../../src/core/fds/proving/engines.js';
import { hashColumns } from '../../../src/core/rows/row-batch.js';
import { ClassCollector } from '../../../src/core/scheme/collect-classes.js';
import { ValueCounts } from '../../../src/core/scheme/value-counts.js';
import { batchOf, codedOf } from '../../support/batches.js';
import type { Rows } from '../../support/brute-force.js';

/** What step 1 would hand to the scheme for these rows. */
export async function inputOf(rows: Rows, width: number) {
  const batch = batchOf(rows, width);
  const columns = [...Array(width).keys()];
  const { profile, knownClasses } = await profileTable(codedOf(rows, width));
  const constants = profile.constants();
  const wanted = new Map(
    profile.mas().flatMap((mas) => (mas === constants ? [] : [[mas, knownClasses(mas, Infinity)!]])),
  );
  const collector = new ClassCollector(wanted, constants, columns, Infinity);
  collector.add(batch, Int32Array.from(rows.keys()));
  const valueCounts = columns.map((column) => new ValueCounts(column));
  for (const [column, counts] of valueCounts.entries()) {
    counts.firstPass(hashColumns(batch, [column])[0]);
    counts.secondPass(batch, 0);
  }
  return {
    rowCount: rows.length,
    constants,
    witnessSets: profile.witnessSets(),
    classes: collector.finish(),
    valueCounts,
    padding: columns.map(() => [{ width: 64, cells: rows.length }]),
  };
}
