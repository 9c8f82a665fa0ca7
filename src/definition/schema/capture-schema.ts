// A schema's definitions, as of the snapshot in which its rows are read.
import { sql } from 'kysely';
import { F2Error, hasCode, printable } from '../../errors.js';
import type { SchemaDefinition } from '../../manifest/schema-definition.js';
import type { Session } from '../../postgres/session.js';
import { inSavepoint, useCatalogSearchPath, withRoleSearchPath } from '../../postgres/transaction.js';
import type { Job } from '../../runtime/job.js';
import { listFamily } from '../family.js';
import { Assembly } from './assemble.js';
import { outlineOfCatalog } from './catalog-outline.js';
import { Dependencies, isIn, keyOf } from './dependencies.js';
import type { DumpEntry } from './dump-entries.js';
import { outlineOfDump } from './dump-outline.js';
import { listPopulated, listUnwanted, type Member, readPositions } from './members.js';
import { dumpDefinitions } from './pg-dump.js';

const NAMES_SHOWN = 12;

export function listSome(names: string[]): string {
  const more = names.length > NAMES_SHOWN ? ` and ${names.length - NAMES_SHOWN} more` : '';
  return printable(names.slice(0, NAMES_SHOWN).join(', ') + more);
}

const keysOf = (tables: Member[]): Set<string> => new Set(tables.map(({ oid }) => keyOf('relation', oid)));

/** The role's own path comes first: it is the best guess at the one under which the objects were made. */
async function findSearchPath(session: Session, schema: string): Promise<string[]> {
  const { path, extensions } = await withRoleSearchPath(session, () =>
    session.one(sql<{ path: string[]; extensions: string[] }>`
      SELECT pg_catalog.to_json(pg_catalog.current_schemas(false)) AS path, pg_catalog.to_json(ARRAY(
        SELECT nspname FROM pg_catalog.pg_namespace WHERE oid IN (SELECT extnamespace FROM pg_catalog.pg_extension WHERE extname <> 'f2')
        ORDER BY 1)) AS extensions`),
  );
  return [...new Set([...path, schema, ...extensions])].filter((name) => !name.startsWith('pg_'));
}

async function describeSchema(
  session: Session,
  schema: string,
  members: Member[],
  excluded: Member[],
  dump: DumpEntry[] | undefined,
): Promise<SchemaDefinition> {
  const graph = await Dependencies.read(session);
  const { oid } = await session.one(sql<{ oid: number }>`SELECT oid FROM pg_namespace WHERE nspname = ${schema}`);
  const home = keyOf('schema', oid);
  // A function's body may use an extension, and the catalog would not know.
  const wanted = graph.neededBy.of(home).filter((key) => isIn(key, 'extension'));
  const outline = dump
    ? { ...outlineOfDump(dump, graph, schema, keysOf(members)), wanted, leftOut: [] }
    : await outlineOfCatalog(session, graph, home, keysOf(members), keysOf(excluded));
  const { keys, ...objects } = await new Assembly(session, graph, home).assemble(outline);
  return {
    ...objects,
    sequences: await readPositions(session, keys),
    populated: await listPopulated(session, keys),
    searchPath: await findSearchPath(session, schema),
    leftOut: outline.leftOut,
  };
}

function warnOfGaps(job: Job, { leftOut, sequences, required }: SchemaDefinition, whyNoDump: string): void {
  if (leftOut.length > 0) job.warn(`${whyNoDump} So --restore will leave out: ${listSome(leftOut)}. See --pg-dump.`);
  if (required.length > 0)
    job.warn(
      `Some tables are built on what is not stored, so --restore will need it to be there: ${listSome(required)}.`,
    );
  const unread = sequences.flatMap(({ name, position }) => (position ? [] : name));
  if (unread.length > 0)
    job.warn(`The role cannot read the position of ${listSome(unread)}, so --restore will go by the values in use.`);
}

/**
 * `tables` are the OIDs of the stored tables, which the session has locked. Rows matter more than definitions, so
 * unless `pgDump` was given, what cannot be described is only warned of.
 */
export async function captureSchema(
  job: Job,
  session: Session,
  schema: string,
  tables: number[],
  pgDump: string | undefined,
): Promise<SchemaDefinition | undefined> {
  await useCatalogSearchPath(session);
  const members = await listFamily(session, tables);
  const unwanted = await listUnwanted(session, members);
  let whyNoDump = '';
  const dump = await dumpDefinitions(job, session, unwanted, pgDump).catch((error: unknown) => {
    if (pgDump !== undefined || !hasCode(error, 'PG_DUMP_FAILED')) throw error;
    whyNoDump = error.problem;
    return undefined;
  });
  try {
    const definition = await inSavepoint(session, false, async () => {
      await session.execute('SET LOCAL jit = off');
      return describeSchema(session, schema, members, unwanted.relations, dump);
    });
    warnOfGaps(job, definition, whyNoDump);
    return definition;
  } catch (error) {
    if (pgDump !== undefined || !(error instanceof F2Error) || !error.sqlState || error.transient) throw error;
    job.warn(`The definitions cannot be read, so only the rows are stored, for decrypt --into. ${error.problem}`);
    return undefined;
  }
}
