import type { F2Error } from '../../../core/errors.js';
import type { SchemaDefinition, SchemaObject } from '../../../core/format/manifest/schema-definition.js';
import { formatCount } from '../../../core/limits.js';
import { isTableNamed } from '../../../db/ddl/database/select.js';
import { objectOf } from '../../../db/ddl/database/table-steps.js';
import { untilSettled } from '../../../db/ddl/replay.js';
import { findRelation } from '../../../db/postgres/catalog.js';
import { isLargeObjects } from '../../../db/postgres/names.js';
import { displayName } from '../../../db/postgres/sql.js';
import type { Load } from '../engine/load-rows.js';
import { isDenial } from '../engine/omissions.js';
import type { Restoration } from '../engine/restoration.js';
import { ReadAhead } from './read-ahead.js';
import { type Filling, fillTable, readRows } from './fill-table.js';
import { restoreLargeObjects } from './large-objects.js';
import { ungenerateStale } from './stale-columns.js';

/** Gives every table its turn, and more turns to those that fail. Returns those that still do, and the large objects. */
export async function fillTables(
  restoration: Restoration,
  definition: SchemaDefinition,
  fillings: Filling[],
  threads: number,
): Promise<{ failures: Map<Filling, F2Error>; largeObjects: SchemaObject[] }> {
  const { session, surroundings, omissions, builder } = restoration;
  // A table that was there may refuse the whole restore, and its triggers may write to the others.
  const ordered = fillings.toSorted((a, b) => Number(b.wasThere ?? false) - Number(a.wasThere ?? false));
  const reader = new ReadAhead(ordered, (filling) => readRows(filling, threads));
  const withRows = <T>(filling: Filling, work: (load: Load) => Promise<T>): Promise<T> =>
    filling.turn.job.turn(async () => work({ ...(await reader.take(filling)), surroundings }));

  const isForbidden = async ({ table }: Filling): Promise<boolean> =>
    [...builder.failing].some(([object, error]) => isTableNamed(object, table) && isDenial(error)) &&
    !(await findRelation(session, table));

  const largeObjects: SchemaObject[] = [];
  const fill = (filling: Filling): Promise<F2Error | undefined> =>
    withRows(filling, async (load) => {
      // An empty table that the role may not make is left out like any other object.
      if (load.spool.rowCount === 0 && (await isForbidden(filling))) return undefined;
      if (!isLargeObjects(filling.table)) return fillTable(session, filling, load, definition);
      largeObjects.push(...(await restoreLargeObjects(session, load)));
      return undefined;
    });

  async function keepStoredValues(failing: Filling[]): Promise<boolean> {
    const known = omissions.entries.length;
    for (const filling of failing) {
      const { table, manifest, wasThere, turn } = filling;
      if (wasThere || !manifest!.columns.some(({ generated }) => generated) || !(await findRelation(session, table)))
        continue;
      for (const [column, why] of await withRows(filling, (load) => ungenerateStale(session, load, definition))) {
        const reason = `Computed again, "${column}" of ${displayName(table)} ${why} The stored values are restored, and are no longer generated.`;
        turn.job.warn(reason);
        omissions.leavePart(objectOf('EXPRESSION OF', `${displayName(table)}.${column}`, []), [], { reason });
      }
    }
    return omissions.entries.length > known;
  }

  const failures = await untilSettled(ordered, fill, [
    () => restoration.previewViews(),
    (failing) => restoration.liftConstraints(failing.map(({ table }) => table)),
    () => restoration.previewViews(),
    keepStoredValues,
  ]).finally(() => reader.close());
  for (const { table, manifest } of fillings.filter(({ outcome }) => outcome === 'kept')) {
    const reason = `it is here already, and keeps its own rows in place of the ${formatCount(manifest!.rows.source)} stored`;
    omissions.leavePart(
      objectOf('ROWS OF', displayName(table), []),
      [],
      { reason },
      `${displayName(table)}: ${reason}. decrypt --into gives those.`,
    );
  }
  return { failures, largeObjects };
}
