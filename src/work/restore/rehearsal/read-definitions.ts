import { captureDatabase } from '../../../db/ddl/database/capture-database.js';
import { compareDefinitions, type Differences, type Strictness } from '../../../db/ddl/database/compare.js';
import { selectObjects } from '../../../db/ddl/database/select.js';
import type { SchemaDefinition } from '../../../core/format/manifest/schema-definition.js';
import type { SchemaRecord } from '../../../core/format/manifest/schema-record.js';
import type { Job } from '../../../db/job/job.js';
import { choiceOfRecord, type TableChoice } from '../../../db/job/table-choice.js';
import { listScope } from '../../../db/source/list-scope.js';
import { beginReading } from '../../../db/source/open-source.js';
import { partOfRecord } from '../database/choose-objects.js';

/** The major version decides how a server words its definitions. */
function strictnessOf(stored: SchemaDefinition, found: SchemaDefinition, usual: Strictness): Strictness {
  return stored.origin!.version === found.origin!.version ? usual : 'named';
}

/** The record's definitions beside those that the job's source has now, or why the two cannot be compared. */
export async function compareWithRecord(
  job: Job,
  record: SchemaRecord,
  choice: TableChoice,
  how: { strictness: Strictness; pgDump?: string },
): Promise<Differences | string> {
  const stored = record.definition;
  if (!stored?.origin) return stored ? 'They were stored by an earlier release: run sync.' : 'None are stored.';
  const { scope, excluded } = choiceOfRecord(record);
  const session = await job.connect('source');
  try {
    await beginReading(session, (await listScope(session, scope, excluded)).wanted.tables, job);
    const { wanted } = await listScope(session, scope, excluded);
    const {
      definition,
      undescribed,
      warnings = [],
    } = await captureDatabase(job, session, wanted, stored.origin.withPgDump ? how.pgDump : false, stored);
    if (!definition || !undescribed) return warnings.join(' ');
    if (definition.origin!.withPgDump !== stored.origin.withPgDump)
      return 'They were stored with pg_dump, and none fits here: give --pg-dump.';
    const part = partOfRecord(record, choice);
    return await compareDefinitions(
      selectObjects(stored, part, []),
      selectObjects(definition, part, []),
      strictnessOf(stored, definition, how.strictness),
    );
  } finally {
    await job.disconnect(session);
  }
}
