import { expect } from 'vitest';
import { decrypt, encrypt } from '../../../src/index.js';
import { createDatabase, type Db } from '../../support/database.js';
import { worldOf } from '../../support/world.js';

const USERS = `relnamespace::regnamespace::text !~ '^(pg_|information_schema$|f2$)'`;

/** The catalog's account of a database, with all its rows. The server tests compare pg_dump's. */
export async function contentsOf(db: Db) {
  const definitions = await db.column(`
    SELECT concat_ws(' ', name, relkind, relpersistence, relowner::regrole, coalesce(relacl, acldefault(CASE relkind WHEN 'S' THEN 's' ELSE 'r' END::"char", relowner)),
             reloptions, relrowsecurity, relforcerowsecurity, relreplident, relispopulated, reloftype::regtype, pg_get_expr(relpartbound, c.oid),
             pg_get_partkeydef(c.oid), pg_get_indexdef(c.oid), ARRAY(SELECT inhparent::regclass FROM pg_inherits WHERE inhrelid = c.oid ORDER BY inhseqno),
             (SELECT (indisvalid, indisclustered, indisreplident) FROM pg_index WHERE indexrelid = c.oid),
             ARRAY(SELECT concat_ws(' ', attname, format_type(atttypid, atttypmod), attnotnull, attislocal, attinhcount, attidentity, attstorage, attacl,
                                    (SELECT pg_get_expr(adbin, adrelid) FROM pg_attrdef WHERE (adrelid, adnum) = (attrelid, attnum)))
                   FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped ORDER BY attnum))
    FROM pg_class c, concat(c.oid::regclass) AS name WHERE ${USERS}
    UNION ALL SELECT concat_ws(' ', conrelid::regclass, conname, pg_get_constraintdef(oid), conislocal, coninhcount) FROM pg_constraint k
      WHERE conrelid IN (SELECT oid FROM pg_class WHERE ${USERS}) AND NOT EXISTS (SELECT FROM pg_constraint p WHERE (p.oid, p.conrelid) = (k.conparentid, k.conrelid))
    UNION ALL SELECT tgenabled::text || pg_get_triggerdef(oid) FROM pg_trigger WHERE tgconstrindid = 0
    UNION ALL SELECT ev_enabled::text || pg_get_ruledef(oid) FROM pg_rewrite WHERE ev_class IN (SELECT oid FROM pg_class WHERE ${USERS})
    UNION ALL SELECT p::text FROM pg_policies p
    UNION ALL SELECT p::text FROM pg_publication_tables p WHERE schemaname <> 'f2'
    UNION ALL SELECT s::text FROM pg_sequences s WHERE schemaname <> 'f2'
    UNION ALL SELECT concat(objid::regclass, ' of ', refobjid::regclass, refobjsubid > 0) FROM pg_depend JOIN pg_sequence ON seqrelid = objid WHERE deptype = 'a'
    UNION ALL SELECT concat_ws(' ', oid::regprocedure, proowner::regrole, coalesce(proacl, acldefault('f', proowner)), CASE WHEN prokind <> 'a' THEN pg_get_functiondef(oid) END,
                               (SELECT a FROM pg_aggregate a WHERE aggfnoid = p.oid)) FROM pg_proc p WHERE oid > 16383 AND pronamespace::regnamespace::text <> 'f2'
    UNION ALL SELECT concat_ws(' ', castsource::regtype, casttarget::regtype, castfunc::regproc, castcontext) FROM pg_cast WHERE oid > 16383
    UNION ALL SELECT pg_describe_object(classoid, objoid, objsubid) || description FROM pg_description WHERE objoid > 16383
    ORDER BY 1`);
  const rows: string[] = [];
  for (const table of await db.column(
    `SELECT oid::regclass::text FROM pg_class WHERE relkind IN ('r', 'm') AND relispopulated AND ${USERS}`,
  ))
    rows.push(...(await db.cells(`SELECT * FROM ONLY ${table}`)).map((cells) => `${table}: ${cells.join()}`));
  return [...definitions, ...rows.sort()];
}

/** A database of its own with `script` run, and the two jobs in place on it. */
export async function scene(script: string) {
  const db = await createDatabase('in_place');
  await db.run(`${script}; RESET search_path`);
  const { keyFile, folder } = worldOf(db, db);
  const common = { source: db.url, keyFile, ledger: false as const, inPlace: true };
  const chosen = (tables: string | string[]) => (tables === '*' ? { schema: 'public' } : { tables: [tables].flat() });
  const before = await contentsOf(db);
  return {
    db,
    folder,
    common,
    encrypt: (tables: string | string[], options = {}) =>
      encrypt({ ...common, ...chosen(tables), cascade: true, ...options }),
    decrypt: (tables: string | string[], options = {}) => decrypt({ ...common, ...chosen(tables), ...options }),
    expectAsBefore: async () => expect(await contentsOf(db)).toEqual(before),
  };
}
