import { sql } from 'kysely';
import type { SchemaDefinition, SchemaObject } from '../../../core/format/manifest/schema-definition.js';
import { captureDatabase } from '../../../db/ddl/database/capture-database.js';
import { addressOf, labelOfObject, textOfAddress } from '../../../db/ddl/database/compare.js';
import { normalizeSql, normalizeNode } from '../../../db/ddl/database/normalize.js';
import { forVersion } from '../../../db/ddl/for-version.js';
import type { Job } from '../../../db/job/job.js';
import {
  actionOf,
  type AnyNode,
  newOwnerIn,
  parseLast,
  parseStatements,
  stringsOf,
} from '../../../db/postgres/parser.js';
import type { Session } from '../../../db/postgres/session.js';
import { listScope } from '../../../db/source/list-scope.js';
import { DENIED, type Omission, statementsOfObject, TAKES_ROLE } from '../engine/omissions.js';
import { cannotRestore } from '../refusals.js';

// A managed platform's new database, like a live one, already has some of the stored objects. None of them is replaced.

export interface Remainder {
  /** Without the objects that are there. */
  definition: SchemaDefinition;
  /** Objects that are there, with the grants and comments that they lack and the role may give. */
  adopted: SchemaObject[];
  differing: Pick<Omission, 'object' | 'statements' | 'reason' | 'sqlState'>[];
  /** What is there under the same name, and only pg_dump could have compared. */
  uncompared: string[];
  /** As CREATE DATABASE takes it. */
  locale: string;
}

const TABLE_STEP = /^(TABLE|TABLE SETTING|IDENTITY OF|ROWS OF)$/;
/** These make no object, so each is run unless the very same is there. */
const CHANGES_ANOTHER = /^(TABLE SETTING|INHERITANCE OF|SEQUENCE OWNED BY|(DEFAULT )?ACL)$/;

/** The objects by what they make. A table, or a view in a circle, takes several steps. */
function byIdentity({ beforeRows, afterRows }: SchemaDefinition): Map<string, SchemaObject[]> {
  const groups = new Map<string, SchemaObject[]>();
  for (const [place, object] of [...beforeRows, ...afterRows].entries()) {
    const { schema, name, sql: text, access } = object;
    const kind = place < beforeRows.length && TABLE_STEP.test(object.kind) ? 'TABLE' : object.kind;
    const identity =
      addressOf(object) ?? JSON.stringify([kind, schema, name, CHANGES_ANOTHER.test(kind) && [text, access]]);
    if (!groups.get(identity)?.push(object)) groups.set(identity, [object]);
  }
  return groups;
}

/** An index does not differ for being on more or fewer partitions. */
const attachesIndex = (node: AnyNode): boolean =>
  node.AlterTableStmt?.objtype === 'OBJECT_INDEX' && actionOf(node)?.subtype === 'AT_AttachPartition';

/** NOT NULL is worded as before version 18, which any version's can be. */
async function normalizeSteps(steps: SchemaObject[]): Promise<string> {
  const texts = steps.flatMap(({ sql: text, unchecked = [] }) => [text, ...unchecked]);
  const normalize = async (text: string): Promise<string> =>
    normalizeSql(await forVersion(text, 170000), attachesIndex);
  return (await Promise.all(texts.map(normalize))).sort().join();
}

async function typeOfStatement({ sql: text }: SchemaObject): Promise<string | undefined> {
  return Object.keys((await parseStatements(text))[0]?.node ?? {})[0];
}

interface Fact {
  statement: string;
  node: AnyNode;
}

/** An object's owner, grants and comments, by what they say. pg_dump and the catalog name the object in different words. */
async function factsOf({ comments, access }: SchemaObject): Promise<Map<string, Fact>> {
  const facts = new Map<string, Fact>();
  for (const statement of [...comments, ...access]) {
    const node = await parseLast(statement);
    const { GrantStmt: grant, CommentStmt: comment } = node;
    const relations = grant?.objects?.filter((object) => 'RangeVar' in object);
    const said =
      newOwnerIn(node) ??
      (grant && { ...grant, objtype: undefined, objects: relations }) ??
      (comment && [
        comment.comment,
        comment.objtype === 'OBJECT_COLUMN' && stringsOf((comment.object as AnyNode).List?.items),
      ]);
    facts.set(normalizeNode(said ?? statement), { statement, node });
  }
  return facts;
}

interface DatabaseFacts {
  /** The roles whose objects this one may change. */
  roles: string[];
  ownsPublic: boolean;
  isPublicUnused: boolean;
  hasObjects: boolean;
  /** Of the stored extensions that the database has. */
  extensionSchemas: string[];
}

function describeDatabaseFacts(session: Session, { beforeRows }: SchemaDefinition): Promise<DatabaseFacts> {
  const extensions = beforeRows.flatMap(({ kind, name }) => (kind === 'EXTENSION' ? name : []));
  return session.one(sql<DatabaseFacts>`
    SELECT to_json(ARRAY(SELECT rolname FROM pg_roles WHERE pg_has_role(oid, 'USAGE'))) AS roles,
      EXISTS (SELECT FROM pg_namespace WHERE nspname = 'public' AND pg_has_role(nspowner, 'USAGE')) AS "ownsPublic",
      NOT EXISTS (
        SELECT FROM pg_depend d JOIN pg_namespace n ON (refclassid, refobjid, nspname) = (n.tableoid, n.oid, 'public')
        WHERE classid NOT IN ('pg_default_acl'::regclass, 'pg_extension'::regclass)
          AND NOT EXISTS (SELECT FROM pg_depend e WHERE (e.classid, e.objid, e.deptype) = (d.classid, d.objid, 'e'))) AS "isPublicUnused",
      EXISTS (SELECT FROM pg_depend WHERE objid >= 16384) OR EXISTS (SELECT FROM pg_default_acl) AS "hasObjects",
      to_json(ARRAY(SELECT nspname FROM pg_extension JOIN pg_namespace n ON n.oid = extnamespace
                    WHERE quote_ident(extname) = ANY (${extensions}))) AS "extensionSchemas"`);
}

/** Nothing is taken from an object that is there, but it gets the grants and comments that the source's had besides. */
async function compareAccess(
  object: SchemaObject,
  here: SchemaObject,
  database: DatabaseFacts,
  into: Remainder,
): Promise<void> {
  const [stored, present] = [await factsOf(object), await factsOf(here)];
  const lacking = [...stored].flatMap(([said, fact]) => (present.has(said) ? [] : fact));
  const extra = [...present].flatMap(([said, fact]) => (stored.has(said) ? [] : fact));
  const isPublic = object.kind === 'SCHEMA' && object.name === 'public';
  // A `public` that was as initdb made it says nothing of how the new one should be.
  if (lacking.length === 0 && (extra.length === 0 || (isPublic && stored.size === 0))) return;
  const owners = [...present.values()].map(({ node }) => newOwnerIn(node));
  const isOwner = isPublic ? database.ownsPublic : database.roles.some((role) => owners.includes(role));
  if (isPublic && isOwner && database.isPublicUnused) return void into.adopted.push(object);
  const mayAdd = ({ statement, node }: Fact): boolean =>
    node.GrantStmt?.is_grant
      ? isOwner || statement.startsWith(TAKES_ROLE)
      : isOwner && node.CommentStmt !== undefined && !extra.some((fact) => fact.node.CommentStmt);
  into.adopted.push({ ...object, comments: [], access: lacking.filter(mayAdd).map(({ statement }) => statement) });
  const statements = lacking.filter((fact) => !mayAdd(fact)).map(({ statement }) => statement);
  const reason = "it is here already, and keeps an owner, grants or comments that are not the source's";
  if (statements.length + extra.length > 0)
    into.differing.push({ object, statements, reason, sqlState: isOwner ? undefined : DENIED });
}

/**
 * Reads the session's database as the source was read, and compares. Without `withAccess` only definitions count. Call it
 * before anything is changed, outside any savepoint.
 */
export async function subtractExisting(
  job: Job,
  session: Session,
  stored: SchemaDefinition,
  withAccess: boolean,
): Promise<Remainder> {
  const database = await describeDatabaseFacts(session, stored);
  const groups = byIdentity(stored);
  const schemas = new Set([...groups.values()].flat().flatMap(({ schema }) => schema ?? []));
  // An extension has one name in the whole database, and may be in another schema here.
  for (const schema of database.extensionSchemas) schemas.add(schema);
  const { wanted } = await listScope(session, { schemas: stored.origin ? [...schemas] : 'all' });
  const { definition, undescribed, warnings } = await captureDatabase(
    job,
    session,
    {
      ...wanted,
      isWholeDatabase: true,
      bare: wanted.bare.filter(({ readable, isReachable }) => readable && isReachable),
    },
    withAccess && database.hasObjects && stored.origin?.withPgDump ? undefined : false,
  );
  if (!definition) throw cannotRestore(`What ${session.address} already holds is not known. ${warnings!.join(' ')}`);
  const present = byIdentity(definition);
  const opaque = new Set(undescribed!.map(textOfAddress));
  const locale = definition.origin!.locale;
  const remainder: Remainder = { definition: stored, adopted: [], differing: [], uncompared: [], locale };
  const there = new Set<SchemaObject>();
  for (const [identity, steps] of groups) {
    const [object, here] = [steps[0]!, present.get(identity)];
    if (here ? (await typeOfStatement(object)) !== (await typeOfStatement(here[0]!)) : !opaque.has(identity)) continue;
    for (const step of steps) there.add(step);
    if (!here) remainder.uncompared.push(labelOfObject(object));
    // Format 2 words its objects otherwise.
    else if (stored.origin && (await normalizeSteps(steps)) !== (await normalizeSteps(here))) {
      const statements = steps.flatMap(statementsOfObject).map((text) => text.replaceAll(/^/gm, '-- '));
      const reason = "it is here already, and is kept, though it differs from the source's";
      remainder.differing.push({ object, statements, reason });
    } else if (withAccess) await compareAccess(object, here[0]!, database, remainder);
  }
  const isNew = (object: SchemaObject): boolean => !there.has(object);
  return {
    ...remainder,
    definition: {
      ...stored,
      beforeRows: stored.beforeRows.filter(isNew),
      afterRows: stored.afterRows.filter(isNew),
      populated: stored.populated.filter((view) => !definition.populated.includes(view)),
    },
  };
}
