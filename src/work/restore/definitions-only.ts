import type { SchemaDefinition, SchemaObject } from '../../core/format/manifest/schema-definition.js';
import { labelOfObject } from '../../db/ddl/database/compare.js';
import { quoted } from '../../db/ddl/kinds/kind.js';
import type { Job } from '../../db/job/job.js';
import type { Session } from '../../db/postgres/session.js';
import { quoteName } from '../../db/postgres/sql.js';
import type { LeftOut } from '../read/result.js';
import { subtractExisting } from './database/existing-objects.js';
import { runPasses } from './database/pass.js';
import { findSequences } from './rows/sequences.js';
import { scriptOf } from './engine/omissions.js';

// A record's definitions without its rows: made in a database, or as a script.

/** These act on the server or on other servers, and say nothing of a table. */
const BEYOND_TABLES = /^(EVENT TRIGGER|DEFAULT ACL|ACL|DATABASE|PUBLICATION.*|USER MAPPING)$/;

/**
 * Makes a record's objects with their comments, and `withOwners` their owners and grants. Materialized views stay unfilled.
 * The session is in a write transaction, which the caller commits. `beforeRows` runs when the tables are made, before their
 * keys and indexes. Returns what could not be made, and warns of nothing.
 */
export async function restoreDefinitions(
  job: Job,
  session: Session,
  stored: SchemaDefinition,
  isWanted: (object: SchemaObject) => boolean = () => true,
  { beforeRows, withOwners = false }: { beforeRows?: () => Promise<void>; withOwners?: boolean } = {},
): Promise<LeftOut[]> {
  const pick = (objects: SchemaObject[]): SchemaObject[] =>
    objects
      .filter((object) => !BEYOND_TABLES.test(object.kind) && isWanted(object))
      .map((object) => (withOwners ? object : { ...object, access: [] }));
  const wanted = { ...stored, beforeRows: pick(stored.beforeRows), afterRows: pick(stored.afterRows), populated: [] };
  const { omissions } = await runPasses(job, session, {
    ...(await subtractExisting(job, session, wanted, withOwners)),
    oldSequences: await findSequences(session, stored.sequences),
    fillings: [],
    threads: 1,
    beforeRows,
  });
  return [
    ...stored.leftOut.map((object) => ({ object })),
    ...(await omissions.leftOut([...wanted.beforeRows, ...wanted.afterRows])),
  ];
}

/** What a script of stored statements must begin with. */
export function scriptHeading(searchPath: string[]): string {
  const path = searchPath.length > 0 ? [`search_path = ${searchPath.map(quoteName).join(', ')}`] : [];
  return ["client_encoding = 'UTF8'", 'standard_conforming_strings = on', 'check_function_bodies = off', ...path]
    .map((setting) => `SET ${setting};`)
    .join('\n');
}

/** For psql. Passwords of foreign servers are blanked. */
export async function definitionsAsSql({ beforeRows, afterRows, searchPath }: SchemaDefinition): Promise<string> {
  const objects = [...beforeRows, ...afterRows];
  const entry = async (object: SchemaObject, statements: string[]): Promise<string> => {
    const script = await scriptOf(object.kind, statements);
    return script && `-- ${labelOfObject(object)}\n${script};`;
  };
  const creation = (object: SchemaObject): Promise<string> => {
    const settings = Object.entries(object.settings ?? {});
    return entry(object, [
      ...settings.map(([name, value]) => `SET ${name} = ${quoted(value)}`),
      // Every database has a `public`.
      object.kind === 'SCHEMA' && object.name === 'public' ? '' : object.sql,
      ...(object.unchecked ?? []),
      ...settings.map(([name]) => `RESET ${name}`),
    ]);
  };
  const entries = await Promise.all([
    ...objects.map(creation),
    ...objects.map((object) => entry(object, [...object.comments, ...object.access])),
  ]);
  return `${[scriptHeading(searchPath), ...entries.filter(Boolean)].join('\n\n')}\n`;
}
