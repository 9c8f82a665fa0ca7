import { sql } from 'kysely';
import { listSome } from '../../../core/limits.js';
import type { SchemaDefinition } from '../../../core/format/manifest/schema-definition.js';
import { RELATIONS } from '../../postgres/catalog.js';
import { foldCase, MANIFEST_TABLE } from '../../postgres/names.js';
import type { Session } from '../../postgres/session.js';
import { oidList, quoteName } from '../../postgres/sql.js';
import type { Member } from '../family.js';
import { isIn } from '../graph.js';
import type { Wanted } from './describe-nodes.js';
import type { Inventory } from './inventory.js';
import { describeDatabase } from './own-settings.js';

// What a restore would lack, or need from elsewhere, said while there is still time to store it.

interface Taken {
  inventory: Inventory;
  selection: Wanted;
  family: Member[];
  definition: SchemaDefinition;
}

/** The other schemas that functions' bodies name, which the catalog knows nothing of. */
function schemasInBodies({ inventory, selection, definition }: Taken): string[] {
  const bodies = definition.beforeRows
    .filter(({ kind }) => /^(FUNCTION|PROCEDURE)$/.test(kind))
    .map((object) => object.sql.slice(object.sql.indexOf('\n')));
  const named = new Set(
    bodies.flatMap((body) => Array.from(body.matchAll(/("(?:[^"]|"")+"|[\w$]+)\s*\./g), ([, name]) => name!)),
  );
  const isNamed = (schema: string): boolean =>
    named.has(quoteName(schema)) || [...named].some((name) => foldCase(name) === schema);
  return [...inventory.schemas.keys()].filter((schema) => !selection.schemas.includes(schema) && isNamed(schema));
}

/** The schemas that hold something, but no table, so that no run on tables would take them. */
function schemasWithoutTables({
  inventory: { homes, relations, schemas, graph },
  selection,
  definition,
}: Taken): string[] {
  const held = new Set(
    [...homes].flatMap(([key, schema]) =>
      graph.nodeOf(key) === key && !isIn(key, 'pg_namespace', 'pg_extension', 'pg_default_acl') ? schema : [],
    ),
  );
  for (const { kind, schema, name } of relations.values())
    if ('rp'.includes(kind) || name === MANIFEST_TABLE) held.delete(schema);
  const counts = new Map<string | undefined, number>();
  for (const { schema } of definition.beforeRows) counts.set(schema, (counts.get(schema) ?? 0) + 1);
  const isWhollyTaken = (schema: string): boolean =>
    [...homes].filter(([key, home]) => home === schema && graph.nodeOf(key) === key).length <=
    (counts.get(schema) ?? 0);
  return [...schemas.keys()].filter(
    (schema) => held.has(schema) && !selection.schemas.includes(schema) && !isWhollyTaken(schema),
  );
}

/** What only a run on the whole database stores. */
async function listBeyondSchemas(session: Session, stored: Taken): Promise<string[]> {
  const { selection, family } = stored;
  const { hasLargeObjects, configured } = await session.one(sql<{ hasLargeObjects: boolean; configured: string[] }>`
    SELECT EXISTS (SELECT FROM pg_largeobject_metadata) AND EXISTS (
             SELECT FROM pg_attribute JOIN pg_type t ON t.oid = atttypid WHERE attrelid = ANY (${oidList(family.map(({ oid }) => oid))})
               AND attnum > 0 AND 'oid'::regtype IN (t.oid, t.typbasetype, t.typelem)) AS "hasLargeObjects",
           to_json(ARRAY(SELECT c.oid::regclass::text FROM ${RELATIONS} JOIN pg_extension ON c.oid = ANY (extconfig)
                         WHERE nspname = ANY (${selection.schemas}) AND relkind = 'r' AND extname <> 'f2' ORDER BY 1)) AS configured`);
  return [
    ...(hasLargeObjects ? ['the large objects'] : []),
    ...configured.map((table) => `the rows of ${table}`),
    ...(await describeDatabase(session)).map(({ name }) => `the database's ${name} (unless with --create)`),
    ...schemasWithoutTables(stored).map((schema) => `the schema "${schema}", which has no table`),
  ];
}

async function listSubscriptions(session: Session): Promise<string[]> {
  const rows = await session.query(sql<{ name: string }>`
    SELECT subname AS name FROM pg_subscription JOIN pg_database d ON d.oid = subdbid WHERE datname = current_database() ORDER BY 1`);
  return rows.map(({ name }) => name);
}

export async function warnOfNotStored(session: Session, stored: Taken): Promise<string[]> {
  const { selection, family, definition } = stored;
  const { neighbours, required, sequences } = definition;
  const warnings: [string[], (list: string) => string][] = [
    [
      required,
      (list) => `Some tables are built on what is not stored, so --restore will need it to be there: ${list}.`,
    ],
    [
      neighbours.filter((label) => !required.includes(label)),
      (list) =>
        `Some definitions need what is not stored, so --restore will leave them out unless it is there: ${list}.`,
    ],
    [
      schemasInBodies(stored),
      (list) => `Some functions name schemas that are not stored, and will need them after --restore: ${list}.`,
    ],
    [
      family.flatMap(({ kind, id }) => (kind === 'f' ? id : [])),
      (list) => `--restore will make ordinary partitions, with the same rows, of the foreign tables ${list}.`,
    ],
    [
      sequences.flatMap(({ name, position }) => (position ? [] : name)),
      (list) => `The role cannot read the position of ${list}, so --restore will go by the values in use.`,
    ],
    selection.isWholeDatabase
      ? [
          await listSubscriptions(session),
          (list) => `--restore will leave out the subscriptions, since they would begin to replicate: ${list}.`,
        ]
      : [
          await listBeyondSchemas(session, stored),
          (list) => `--restore will lack ${list}. Only --all-schemas stores these.`,
        ],
  ];
  return warnings.flatMap(([names, sentence]) => (names.length > 0 ? sentence(listSome(names)) : []));
}
