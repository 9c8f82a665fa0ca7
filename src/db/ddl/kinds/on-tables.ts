// The kinds of object that are on a relation. A partition's constraints and indexes come before its parent's, which then
// adopt them, so that each keeps its name and settings.
import { sql } from 'kysely';
import { oidList, type Sql } from '../../postgres/sql.js';
import { ADD_CONSTRAINT, ALTER, optionList, useTablespace } from '../statements.js';
import { MARK, type ObjectKind, probeFor, quoted } from './kind.js';

/** An heir's check comes first too: once its parent's is there as NOT VALID, it could not be valid. */
const DEPTH = sql`CASE WHEN t.relispartition THEN (SELECT count(*) FROM pg_partition_ancestors(t.oid)) ELSE (
  WITH RECURSIVE up (oid) AS (SELECT t.oid UNION SELECT inhparent FROM pg_inherits JOIN up ON inhrelid = up.oid) SELECT count(*) - 1 FROM up) END`;
const ALTER_ALL = sql`'ALTER TABLE ' || t.oid::regclass`;

const firing = (state: Sql): Sql =>
  sql`CASE ${state} WHEN 'D' THEN 'DISABLE' WHEN 'R' THEN 'ENABLE REPLICA' WHEN 'A' THEN 'ENABLE ALWAYS' END`;

export const defaults: ObjectKind = {
  name: 'DEFAULT',
  catalog: 'pg_attrdef',
  query: () => sql`
    SELECT d.oid, t.oid, a.attnum, ARRAY[alter_column || ' SET DEFAULT ' || pg_get_expr(adbin, adrelid)], ARRAY[alter_column || ' DROP DEFAULT'],
           json_build_object('alter', alter_column, 'column', a.attname, 'type', format_type(a.atttypid, a.atttypmod))
    FROM pg_attrdef d JOIN pg_class t ON t.oid = adrelid JOIN pg_attribute a ON (a.attrelid, a.attnum) = (adrelid, adnum),
         concat(${ALTER}, ' ALTER COLUMN ', quote_ident(a.attname)) AS alter_column
    WHERE a.attgenerated = ''`,
  standIn: ({ hostName, detail }, { fails }) => ({
    probe: `${probeFor('pg_attribute', ['attrelid', 'attname'], hostName, detail.column!)} AND EXISTS (
      SELECT FROM pg_catalog.pg_attrdef WHERE (adrelid, adnum) = (attrelid, attnum) AND strpos(pg_get_expr(adbin, adrelid), ${quoted(MARK)}) > 0)`,
    create: [`${detail.alter!} SET DEFAULT CAST(CAST(${fails} AS pg_catalog.text) AS ${detail.type!})`],
    drop: [],
  }),
};

const DROP_CONSTRAINT = sql`ARRAY[CASE WHEN k.coninhcount = 0 THEN ${ALTER_ALL} || ' DROP CONSTRAINT ' || quote_ident(k.conname) END]`;

/** `condition` is on the constraint `k`. */
const validated = (condition: Sql): Sql => sql`
  SELECT k.oid, t.oid, -${DEPTH}, ARRAY[${ALTER_ALL} || ${ADD_CONSTRAINT}], ${DROP_CONSTRAINT},
         json_build_object('mayNotHold', CASE WHEN k.convalidated THEN 'yes' END)
  FROM pg_constraint k JOIN pg_class t ON t.oid = k.conrelid WHERE ${condition}`;

export const checks: ObjectKind = {
  name: 'CHECK CONSTRAINT',
  catalog: 'pg_constraint',
  query: () => validated(sql`k.contype = 'c' AND (k.conislocal OR t.relispartition)`),
  standIn: ({ hostName }, { name, fails }) => ({
    probe: probeFor('pg_constraint', ['conrelid', 'conname'], hostName, name),
    create: [`ALTER TABLE ${hostName} ADD CONSTRAINT ${name} CHECK (${fails}) NOT VALID`],
    drop: [`ALTER TABLE ${hostName} DROP CONSTRAINT ${name}`],
  }),
};

/** A key to a partitioned table has a row for each partition there, which the server makes by itself. */
export const foreignKeys: ObjectKind = {
  name: 'FK CONSTRAINT',
  catalog: 'pg_constraint',
  query: () =>
    validated(
      sql`k.contype = 'f' AND NOT EXISTS (SELECT FROM pg_constraint p WHERE (p.oid, p.conrelid) = (k.conparentid, k.conrelid))`,
    ),
};

/** Of the index `i`, with its row `x` of pg_index. */
const indexSettings = (excluded: number[]): Sql => sql`
  ARRAY[CASE WHEN x.indisclustered THEN ${ALTER} || ' CLUSTER ON ' || quote_ident(i.relname) END]
  || ARRAY(SELECT format('ALTER INDEX %s ATTACH PARTITION %s', i.oid::regclass, inhrelid::regclass)
           FROM pg_inherits JOIN pg_index ON indexrelid = inhrelid WHERE inhparent = i.oid AND indrelid <> ALL (${oidList(excluded)}) ORDER BY 1)
  || ARRAY[CASE WHEN x.indisreplident THEN ${ALTER} || ' REPLICA IDENTITY USING INDEX ' || quote_ident(i.relname) END]
  || ARRAY(SELECT format('ALTER INDEX %s ALTER COLUMN %s SET STATISTICS %s', i.oid::regclass, attnum, attstattarget)
           FROM pg_attribute WHERE attrelid = i.oid AND attstattarget >= 0 ORDER BY attnum)`;
const INDEXES = sql`pg_index x JOIN pg_class i ON i.oid = x.indexrelid JOIN pg_class t ON t.oid = x.indrelid`;
const BACKS_KEY = sql`(k.conrelid, k.conindid) = (t.oid, i.oid) AND k.contype IN ('p', 'u', 'x')`;

/** Keys are among the indexes, because a partitioned index may adopt a partition's key. */
export const keys: ObjectKind = {
  name: 'CONSTRAINT',
  catalog: 'pg_constraint',
  query: (_, excluded) => sql`
    SELECT k.oid, t.oid, -${DEPTH},
      ARRAY[${useTablespace(sql`i.reltablespace`)} || ${ALTER} || ${ADD_CONSTRAINT},
            CASE WHEN k.contype <> 'x' THEN 'ALTER INDEX ' || i.oid::regclass || ' SET (' || ${optionList(sql`i.reloptions`)} || ')' END]
      || ${indexSettings(excluded)}, ${DROP_CONSTRAINT}, NULL
    FROM ${INDEXES} JOIN pg_constraint k ON ${BACKS_KEY}`,
};

export const indexes: ObjectKind = {
  name: 'INDEX',
  catalog: 'pg_class',
  query: (_, excluded) => sql`
    SELECT i.oid, t.oid, -${DEPTH}, ARRAY[${useTablespace(sql`i.reltablespace`)} || pg_get_indexdef(i.oid)] || ${indexSettings(excluded)},
           ARRAY[CASE WHEN NOT i.relispartition THEN 'DROP INDEX ' || i.oid::regclass END], NULL
    FROM ${INDEXES} WHERE (x.indisvalid OR i.relkind = 'I') AND NOT EXISTS (SELECT FROM pg_constraint k WHERE ${BACKS_KEY})`,
};

export const statistics: ObjectKind = {
  name: 'STATISTICS',
  catalog: 'pg_statistic_ext',
  query: () => sql`
    SELECT s.oid, stxrelid, 0,
      ARRAY[pg_get_statisticsobjdef(s.oid), 'ALTER STATISTICS ' || name || ' SET STATISTICS ' || nullif(stxstattarget, -1),
            'ALTER STATISTICS ' || name || ' OWNER TO ' || stxowner::regrole], ARRAY['DROP STATISTICS ' || name], NULL
    FROM pg_statistic_ext s, concat(stxnamespace::regnamespace, '.', quote_ident(stxname)) AS name`,
};

/** A partition gets its copy of a parent's trigger by itself. */
export const triggers: ObjectKind = {
  name: 'TRIGGER',
  catalog: 'pg_trigger',
  query: () => sql`
    SELECT g.oid, t.oid, ${DEPTH},
      ARRAY[CASE WHEN tgparentid = 0 THEN pg_get_triggerdef(g.oid) END, ${ALTER} || ' ' || ${firing(sql`tgenabled`)} || ' TRIGGER ' || quote_ident(tgname)],
      ARRAY[CASE WHEN tgparentid = 0 THEN format('DROP TRIGGER %I ON %s', tgname, t.oid::regclass) END],
      json_build_object('firing', ${firing(sql`tgenabled`)}, 'level', CASE tgtype & 1 WHEN 1 THEN 'ROW' ELSE 'STATEMENT' END,
        'events', concat_ws(' OR ', CASE WHEN tgtype & 4 > 0 THEN 'INSERT' END, CASE WHEN tgtype & 8 > 0 THEN 'DELETE' END,
                            CASE WHEN tgtype & 16 > 0 THEN 'UPDATE' END, CASE WHEN tgtype & 32 > 0 THEN 'TRUNCATE' END))
    FROM pg_trigger g JOIN pg_class t ON t.oid = tgrelid
    WHERE NOT tgisinternal OR tgparentid <> 0 AND tgconstrindid = 0`,
  standIn: ({ hostName, detail }, { name, fails }) => ({
    probe: probeFor('pg_trigger', ['tgrelid', 'tgname'], hostName, name),
    create: [
      `CREATE TRIGGER ${name} BEFORE ${detail.events!} ON ${hostName} FOR EACH ${detail.level!} WHEN (${fails})
       EXECUTE FUNCTION pg_catalog.suppress_redundant_updates_trigger()`,
      ...(detail.firing ? [`ALTER TABLE ${hostName} ${detail.firing} TRIGGER ${name}`] : []),
    ],
    drop: [`DROP TRIGGER ${name} ON ${hostName}`],
  }),
};

export const rules: ObjectKind = {
  name: 'RULE',
  catalog: 'pg_rewrite',
  query: () => sql`
    SELECT r.oid, t.oid, 0, ARRAY[pg_get_ruledef(r.oid), ${ALTER} || ' ' || ${firing(sql`ev_enabled`)} || ' RULE ' || quote_ident(rulename)],
      ARRAY[format('DROP RULE %I ON %s', rulename, t.oid::regclass)],
      json_build_object('firing', ${firing(sql`ev_enabled`)}, 'event', CASE ev_type WHEN '2' THEN 'UPDATE' WHEN '3' THEN 'INSERT' ELSE 'DELETE' END)
    FROM pg_rewrite r JOIN pg_class t ON t.oid = ev_class WHERE ev_type <> '1'`,
  standIn: ({ hostName, detail }, { name, fails }) => ({
    probe: probeFor('pg_rewrite', ['ev_class', 'rulename'], hostName, name),
    create: [
      `CREATE RULE ${name} AS ON ${detail.event!} TO ${hostName} DO INSTEAD SELECT ${fails}`,
      ...(detail.firing ? [`ALTER TABLE ${hostName} ${detail.firing} RULE ${name}`] : []),
    ],
    drop: [`DROP RULE ${name} ON ${hostName}`],
  }),
};

/** The stand-in is permissive if the policy is: a table with no permissive policy would show no rows, and no error. */
export const policies: ObjectKind = {
  name: 'POLICY',
  catalog: 'pg_policy',
  query: () => sql`
    SELECT p.oid, polrelid, 0,
      ARRAY[concat_ws(' ', 'CREATE POLICY', quote_ident(polname), scope, 'USING (' || pg_get_expr(polqual, polrelid) || ')',
                      'WITH CHECK (' || pg_get_expr(polwithcheck, polrelid) || ')')],
      ARRAY[format('DROP POLICY %I ON %s', polname, polrelid::regclass)],
      json_build_object('scope', scope, 'clause', CASE WHEN polqual IS NULL THEN 'WITH CHECK' ELSE 'USING' END)
    FROM pg_policy p, concat_ws(' ', 'ON', polrelid::regclass, CASE WHEN NOT polpermissive THEN 'AS RESTRICTIVE' END,
      'FOR', CASE polcmd WHEN 'r' THEN 'SELECT' WHEN 'a' THEN 'INSERT' WHEN 'w' THEN 'UPDATE' WHEN 'd' THEN 'DELETE' ELSE 'ALL' END,
      'TO', (SELECT string_agg(CASE role WHEN 0 THEN 'PUBLIC' ELSE role::regrole::text END, ', ') FROM unnest(polroles) AS role)) AS scope`,
  standIn: ({ hostName, detail }, { name, fails }) => ({
    probe: probeFor('pg_policy', ['polrelid', 'polname'], hostName, name),
    create: [`CREATE POLICY ${name} ${detail.scope!} ${detail.clause!} (${fails})`],
    drop: [`DROP POLICY ${name} ON ${hostName}`],
  }),
};

const PUBLISHED_SUBSET = sql`
  (SELECT ' (' || string_agg(quote_ident(attname), ', ' ORDER BY attnum) || ')' FROM pg_attribute WHERE attrelid = prrelid AND attnum = ANY (prattrs)),
  ' WHERE (' || pg_get_expr(prqual, prrelid) || ')'`;

export const memberships: ObjectKind = {
  name: 'PUBLICATION TABLE',
  catalog: 'pg_publication_rel',
  query: (version) => sql`
    SELECT m.oid, prrelid, 0,
      ARRAY[concat(format('ALTER PUBLICATION %I ADD TABLE ONLY %s', pubname, prrelid::regclass), ${version >= 150000 ? PUBLISHED_SUBSET : sql`NULL`})],
      ARRAY[format('ALTER PUBLICATION %I DROP TABLE ONLY %s', pubname, prrelid::regclass)], json_build_object('isOutside', 'yes')
    FROM pg_publication_rel m JOIN pg_publication p ON p.oid = prpubid`,
};
