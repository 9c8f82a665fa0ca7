import { sql } from 'kysely';
import { hasCode } from '../../../core/errors.js';
import { listSome } from '../../../core/limits.js';
import type { ObjectAddress, SchemaDefinition, SchemaObject } from '../../../core/format/manifest/schema-definition.js';
import { RELATIONS } from '../../postgres/catalog.js';
import { readPositions } from '../../postgres/sequences.js';
import type { Session } from '../../postgres/session.js';
import { displayName, isAmong, oidList, type Sql, type TableName } from '../../postgres/sql.js';
import { inSavepoint } from '../../postgres/transaction.js';
import type { Job } from '../../job/job.js';
import { listFamily, type Member } from '../family.js';
import { type Key, keyOf, oidOf } from '../graph.js';
import { listRows } from '../kinds/kind.js';
import { FREE_KINDS } from '../kinds/all-kinds.js';
import { isRejection } from '../replay.js';
import { Assembly } from './assemble.js';
import { labelOfObject } from './compare.js';
import { Nodes, type Wanted } from './describe-nodes.js';
import { warnOfNotStored } from './not-stored.js';
import { type Inventory, takeInventory } from './inventory.js';
import { describeDatabase, describeOrigin, describeOwnership, findSearchPath } from './own-settings.js';
import { dumpDefinitions, type Unwanted } from './pg-dump.js';
import { describeRoles } from './roles.js';
import { describeBareRows } from './table-steps.js';

// The definitions of some schemas or of all, as of the snapshot in which their rows are read.

/** A path, or false for none. The default is a fitting one on the PATH, if there is one. */
export type PgDump = string | false | undefined;

export interface Captured {
  definition: SchemaDefinition;
  /** What the user should know when it is stored. */
  warnings: string[];
  /** What is there, and only pg_dump could have described. */
  undescribed: ObjectAddress[];
}

/** The relations are described from the catalog, so pg_dump neither locks nor reads them. */
function unwantedOf({ schemas, relations }: Inventory, selection: Wanted, family: Member[]): Unwanted {
  const selected = new Set(selection.schemas);
  const members = new Set([...family.map(({ oid }) => oid), ...selection.excludedPartitions]);
  return {
    schemas: [...schemas.keys()].filter((name) => !selected.has(name)),
    relations: [...relations.values()].filter(
      (relation) =>
        selected.has(relation.schema) &&
        (relation.kind !== 'f' || members.has(relation.oid) || selection.isExcludedRelation(relation)),
    ),
  };
}

function listPartitions(session: Session, family: Member[]): Promise<NonNullable<SchemaDefinition['partitions']>> {
  const partitions = family.filter(({ oid, root }) => oid !== root);
  const nameOf = (oid: Sql): Sql =>
    sql`(SELECT json_build_object('schema', nspname, 'name', relname) FROM ${RELATIONS} WHERE c.oid = ${oid})`;
  const columnsOf = (oid: Sql): Sql =>
    sql`ARRAY(SELECT attname::text FROM pg_attribute WHERE attrelid = ${oid} AND attnum > 0 AND NOT attisdropped ORDER BY attnum)`;
  return session.query(sql`
    SELECT ${nameOf(sql`p.oid`)} AS partition, ${nameOf(sql`p.root`)} AS root,
      to_json(nullif(${columnsOf(sql`p.oid`)}, ${columnsOf(sql`p.root`)})) AS columns,
      CASE WHEN strpos(condition, 'satisfies_hash_partition(') = 0 THEN condition END AS condition
    FROM unnest(${oidList(partitions.map(({ oid }) => oid))}, ${oidList(partitions.map(({ root }) => root))}) WITH ORDINALITY AS p (oid, root, place),
      coalesce(pg_get_partition_constraintdef(p.oid), 'true') AS condition
    ORDER BY place`);
}

async function describeSelection(
  session: Session,
  inventory: Inventory,
  selection: Wanted,
  nodes: Nodes,
  withPgDump: boolean,
): Promise<SchemaDefinition> {
  const { graph, relations } = inventory;
  const { family } = nodes;
  const rows = new Map<number, SchemaObject[]>();
  for (const table of selection.bare) rows.set(table.oid, await describeBareRows(session, table));
  const assembly = new Assembly(nodes, inventory, selection);
  const shared = nodes.dumped.flatMap(({ key, steps }) =>
    key && (steps[0]!.schema === undefined || assembly.isUsedElsewhere(key)) ? key : [],
  );
  const { beforeRows, afterRows } = assembly.assemble(rows, await listRows(session, FREE_KINDS, shared));
  const stored = [...nodes.described.keys()].filter((key) => relations.has(key));
  const pieces = stored.flatMap((key) => graph.objectsOf(key)).filter((key) => relations.get(key)?.kind === 'S');
  const labels = (keys: Iterable<Key>): string[] =>
    [...new Set([...keys].map((key) => nodes.facts.get(key)!.label))].sort();
  const ofTables = family.flatMap(({ oid }) => nodes.described.get(keyOf('pg_class', oid))!.needs);
  const inheritance = family.flatMap(({ oid, schema, name }) => {
    const { parents } = nodes.tables.get(oid)!;
    return parents.length > 0 ? { heir: { schema, name }, parents } : [];
  });
  const isHere = isAmong([
    ...family,
    ...[...relations.values()].filter(({ kind, schema }) => kind === 'f' && selection.schemas.includes(schema)),
  ]);
  const absentParents = inheritance.flatMap(({ parents }) =>
    parents.filter((parent) => !isHere(parent)).map((parent) => `table ${displayName(parent)}`),
  );
  const positions = await readPositions(
    session,
    [...pieces.map(oidOf), ...selection.extensionSequences].filter(
      (oid) => !selection.isDataExcluded(relations.get(keyOf('pg_class', oid))!),
    ),
  );
  const settings = await describeDatabase(session);
  return {
    beforeRows,
    afterRows: [...afterRows, ...(selection.isWholeDatabase ? settings : [])],
    sequences: positions.map(({ name, position }) => ({ name, position })),
    populated: beforeRows.flatMap(({ kind, name, of }) =>
      kind === 'MATERIALIZED VIEW' && isPopulated(inventory, of!) && !selection.isDataExcluded(of!) ? name : [],
    ),
    searchPath: await findSearchPath(session, selection.schemas),
    neighbours: [...new Set([...labels(nodes.missing), ...absentParents])],
    required: labels(ofTables.filter((key) => nodes.missing.has(key))),
    leftOut: labels(nodes.undescribed),
    origin: { ...(await describeOrigin(session)), withPgDump },
    roles: await describeRoles(session),
    ownership: [...(selection.isWholeDatabase ? [] : settings), ...(await describeOwnership(session))],
    inheritance,
    partitions: await listPartitions(session, family),
  };
}

function isPopulated({ relations }: Inventory, view: TableName): boolean {
  for (const { schema, name, isPopulated: holdsRows } of relations.values())
    if (schema === view.schema && name === view.name) return holdsRows;
  return false;
}

/**
 * The session has locked the selection's tables. Rows matter more than definitions, so unless `pgDump` is a path, what
 * cannot be described is warned of, and is taken from the `earlier` definitions if they have it.
 */
export async function captureDatabase(
  job: Job,
  session: Session,
  selection: Wanted,
  pgDump: PgDump,
  earlier?: SchemaDefinition,
): Promise<Partial<Captured>> {
  const capture = async (): Promise<Captured> => {
    const inventory = await inSavepoint(session, false, () => takeInventory(session));
    const roots = selection.tables.map(({ oid }) => oid);
    const excluded = new Set(selection.excludedPartitions);
    const family = (await listFamily(session, roots)).filter(({ oid }) => !excluded.has(oid));
    let whyNoDump = '';
    // A snapshot cannot be exported from within a savepoint.
    const dump =
      pgDump === false
        ? undefined
        : await dumpDefinitions(job, session, unwantedOf(inventory, selection, family), pgDump).catch(
            (error: unknown) => {
              if (pgDump !== undefined || !hasCode(error, 'PG_DUMP_FAILED')) throw error;
              whyNoDump = error.problem;
              return undefined;
            },
          );
    return inSavepoint(session, false, async () => {
      const nodes = new Nodes(session, inventory, selection, family);
      await nodes.describe(dump, earlier);
      const definition = await describeSelection(session, inventory, selection, nodes, dump !== undefined);
      const carried = dump ? [] : nodes.dumped.map(({ steps }) => labelOfObject(steps[0]!));
      const effects = [
        ...(carried.length > 0 ? [`keep the earlier definition of ${listSome(carried)}`] : []),
        ...(definition.leftOut.length > 0 ? [`leave out: ${listSome(definition.leftOut)}`] : []),
      ];
      return {
        definition,
        undescribed: [...nodes.undescribed].map((key) => nodes.facts.get(key)!.address),
        warnings: [
          ...(effects.length > 0 ? [`${whyNoDump} So --restore will ${effects.join(', and ')}. See --pg-dump.`] : []),
          ...(await warnOfNotStored(session, { inventory, selection, family, definition })),
        ],
      };
    });
  };
  return capture().catch((error: unknown) => {
    if (typeof pgDump === 'string' || !isRejection(error)) throw error;
    const effect = earlier ? 'the earlier ones are kept' : 'only the rows are stored, for decrypt --into';
    return {
      // The rows may have passed the sequences' old positions, so a restore must go by the values in use.
      definition: earlier && { ...earlier, sequences: earlier.sequences.map(({ name }) => ({ name })) },
      warnings: [`The definitions cannot be read, so ${effect}. ${error.problem}`],
    };
  });
}
