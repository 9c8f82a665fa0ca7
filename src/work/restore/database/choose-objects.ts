import { invalidOption, refused } from '../../../core/errors.js';
import type { SchemaDefinition } from '../../../core/format/manifest/schema-definition.js';
import { type SchemaRecord, schemasOfRecord, sourceOf } from '../../../core/format/manifest/schema-record.js';
import { type RecordPart, selectObjects, selectTables, withoutDataOf } from '../../../db/ddl/database/select.js';
import type { Job } from '../../../db/job/job.js';
import {
  choiceOfRecord,
  isExcludedBy,
  isExcludedSchemaBy,
  isInScope,
  type TableChoice,
} from '../../../db/job/table-choice.js';
import { displayName, isAmong, type TableName } from '../../../db/postgres/sql.js';
import type { StoredSet } from '../../read/stored-set.js';
import type { Filling } from '../rows/fill-table.js';

/** The part of a record that a choice of its schemas and tables stands for. */
export function partOfRecord(record: SchemaRecord, choice: TableChoice): RecordPart {
  const scope = choice.scope!;
  const stored = schemasOfRecord(record);
  return {
    isWholeDatabase: scope.schemas === 'all' || (stored !== 'all' && stored.length === scope.schemas.length),
    takesSchema: isInScope(scope),
    isExcludedSchema: isExcludedSchemaBy(scope.excluded),
    isExcludedTable: isExcludedBy(choice.excluded),
  };
}

/** A partition's rows are stored among its root's, and cannot be told from them before they are loaded. */
function refuseExcludedPartitions(
  { partitions = [] }: SchemaDefinition,
  fillings: Filling[],
  isExcluded: (table: TableName) => boolean,
): void {
  const isLoaded = isAmong(fillings.map(({ table }) => table));
  for (const { partition, root } of partitions) {
    if (!isLoaded(root) || !isExcluded(partition)) continue;
    throw invalidOption(
      `${displayName(partition)} is stored as a part of ${displayName(root)}, and cannot be excluded from it.`,
      'Exclude that table too, or drop the partition after the restore.',
    );
  }
}

export interface Chosen {
  definition: SchemaDefinition;
  fillings: Filling[];
}

/** The objects and the tables that a set's choice stands for. */
export async function chooseObjects(job: Job, set: StoredSet): Promise<Chosen> {
  const { choice } = set;
  const record = choice.scope ? set.record : await set.findRecord();
  const byName = new Map(record?.tables.map((table) => [table.name, table]));
  if (
    !record?.definition ||
    !set.tables.every(({ name }) => byName.has(name)) ||
    !(choice.scope ?? record.definition.origin)
  )
    throw refused(
      'CANNOT_RESTORE',
      "The provider holds these tables, but not their schema's definitions.",
      'If the source has lost them since, give --as-of a version from before (see f2-pg versions). Otherwise store them with encrypt --schema or --all-schemas, or take the rows out with --into.',
    );
  // What was excluded when the record was stored has no rows in any case.
  const stored = choiceOfRecord(record).scope.excludedData ?? [];
  const excludedData = choice.scope?.excludedData?.filter((pattern) => !stored.includes(pattern)) ?? [];
  const lacksRows = isExcludedBy(excludedData);
  const fillings = set.turns().flatMap((turn): Filling[] => {
    const listed = byName.get(turn.name.name)!;
    const table = sourceOf(record, listed);
    return lacksRows(table) ? [] : [{ turn, listed, table }];
  });
  const [isExcluded, isExcludedSchema] = [isExcludedBy(choice.excluded), isExcludedSchemaBy(choice.scope?.excluded)];
  refuseExcludedPartitions(
    record.definition,
    fillings,
    (table) => lacksRows(table) || isExcluded(table) || isExcludedSchema(table.schema),
  );
  if (!choice.scope) {
    const tables = fillings.map(({ table }) => table);
    return { definition: selectTables(record.definition, tables), fillings };
  }
  const part = partOfRecord(record, choice);
  const dropped = record.tables
    .map((table) => sourceOf(record, table))
    .filter((table) => part.takesSchema(table.schema) && part.isExcludedTable(table));
  for (const table of dropped) job.warn(`${displayName(table)} is excluded, and so is all that depends on it.`);
  const definition = selectObjects(record.definition, part, dropped);
  return { definition: excludedData.length > 0 ? withoutDataOf(definition, lacksRows) : definition, fillings };
}
