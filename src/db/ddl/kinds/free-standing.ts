// The kinds of object that are on no relation.
import { sql } from 'kysely';
import type { Sql } from '../../postgres/sql.js';
import {
  ACCESS_METHOD,
  COLUMN_TYPE,
  COLUMNS,
  columnSettings,
  SET_OWNER,
  STORAGE_OPTIONS,
  useTablespace,
} from '../statements.js';
import { MARK, type ObjectKind, quoted } from './kind.js';

/** A type that could hold a table's row would keep the stand-in tied to that table. */
const STAND_IN_TYPE = sql`
  CASE WHEN EXISTS (SELECT FROM pg_type y JOIN pg_type e ON e.oid IN (y.oid, y.typelem) JOIN pg_class c ON c.oid = e.typrelid
                    WHERE y.oid = a.atttypid AND c.relkind <> 'c')
       THEN 'text' ELSE format_type(a.atttypid, a.atttypmod) END`;

/** A view that reads itself, at once or by way of others, is first made with these columns alone. */
const OUTLINE = sql`format('CREATE VIEW %s AS SELECT %s', t.oid::regclass, (
  SELECT string_agg(format('NULL::%s AS %I', ${COLUMN_TYPE}, a.attname), ', ' ORDER BY a.attnum) FROM ${COLUMNS}))`;

const READS_ITSELF = sql`t.relkind = 'v' AND strpos(translate(body, E'\n(),', '    ') || ' ', ' ' || t.oid::regclass || ' ') > 0`;

export const views: ObjectKind = {
  name: 'VIEW',
  catalog: 'pg_class',
  query: (version) => sql`
    SELECT t.oid, NULL::oid, 0,
      ARRAY[CASE t.relkind WHEN 'm' THEN ${useTablespace(sql`t.reltablespace`)} ELSE '' END
            || CASE WHEN ${READS_ITSELF} THEN ${OUTLINE} || '; CREATE OR REPLACE ' ELSE 'CREATE ' END || definition, ${SET_OWNER}]
      || CASE t.relkind WHEN 'm' THEN ARRAY(${columnSettings(version)}) END,
      ARRAY[format('DROP %s %s', kind, t.oid::regclass)],
      json_build_object('relation', t.oid::regclass, 'kind', kind, 'noData', no_data, 'outline', ${OUTLINE}, 'replace', 'CREATE OR REPLACE ' || definition, 'setOwner', ${SET_OWNER},
        'refresh', CASE WHEN t.relkind = 'm' AND t.relispopulated THEN 'REFRESH MATERIALIZED VIEW ' || t.oid::regclass END,
        'columns', (SELECT string_agg(format('NULL::%s AS %I', ${STAND_IN_TYPE}, a.attname), ', ' ORDER BY a.attnum) FROM ${COLUMNS}))
    FROM pg_class t, concat(CASE t.relkind WHEN 'm' THEN 'MATERIALIZED ' END, 'VIEW') AS kind,
         concat(CASE t.relkind WHEN 'm' THEN ' WITH NO DATA' END) AS no_data, rtrim(pg_get_viewdef(t.oid), ';') AS body,
      format('%s %s%s%s AS %s%s', kind, t.oid::regclass, ${ACCESS_METHOD}, ' WITH (' || ${STORAGE_OPTIONS} || ')', body, no_data) AS definition
    WHERE t.relkind IN ('v', 'm') AND t.relpersistence <> 't'`,
  standIn: ({ drop, detail: { relation, kind, columns = '', noData, setOwner } }, { fails }, access) => ({
    probe: `SELECT WHERE strpos(pg_catalog.pg_get_viewdef(pg_catalog.to_regclass(${quoted(relation!)})), ${quoted(MARK)}) > 0`,
    // OFFSET keeps the planner from deciding a reader's conditions on the NULLs, and so never meeting the error.
    create: [`CREATE ${kind!} ${relation!} AS SELECT ${columns} WHERE ${fails} OFFSET 0${noData!}`, setOwner!],
    drop,
    // Whoever could read the view learns why it fails.
    access: {
      relation: relation!,
      grants: access!.grants.filter(({ privilege }) => privilege === 'SELECT'),
    },
  }),
};

const option = (name: string, value: Sql): Sql => sql`${sql.lit(`${name} = `)} || ${value}`;
const routine = (name: string, column: string): Sql => option(name, sql`nullif(${sql.id(column)}::oid, 0)::regproc`);

/** `m` is empty for an aggregate's plain form, and the letter for its moving one. */
const stateOptions = (m: '' | 'm'): Sql[] => {
  const column = (name: string): Sql => sql.id(`agg${m}${name}`);
  const modify = sql`CASE ${column('finalmodify')} WHEN 'r' THEN 'READ_ONLY' WHEN 's' THEN 'SHAREABLE' ELSE 'READ_WRITE' END`;
  return [
    routine(`${m}sfunc`, `agg${m}transfn`),
    option(`${m}stype`, sql`nullif(${column('transtype')}, 0)::regtype`),
    option(`${m}sspace`, sql`nullif(${column('transspace')}, 0)`),
    option(`${m}initcond`, sql`quote_literal(${column('initval')})`),
    routine(`${m}finalfunc`, `agg${m}finalfn`),
    sql`CASE WHEN ${column('finalextra')} THEN ${sql.lit(`${m}finalfunc_extra`)} END`,
    option(`${m}finalfunc_modify`, modify),
  ];
};

const CREATE_AGGREGATE = sql`(
  SELECT format('CREATE AGGREGATE %s.%I (%s) (%s)', p.pronamespace::regnamespace, p.proname,
    coalesce(nullif(pg_get_function_arguments(p.oid), ''), '*'), concat_ws(', ', ${sql.join([
      ...stateOptions(''),
      ...stateOptions('m'),
      routine('minvfunc', 'aggminvtransfn'),
      routine('combinefunc', 'aggcombinefn'),
      routine('serialfunc', 'aggserialfn'),
      routine('deserialfunc', 'aggdeserialfn'),
      option(
        'sortop',
        sql`(SELECT format('OPERATOR(%s.%s)', oprnamespace::regnamespace, oprname) FROM pg_operator WHERE oid = aggsortop)`,
      ),
      option('parallel', sql`CASE p.proparallel WHEN 's' THEN 'safe' WHEN 'r' THEN 'restricted' END`),
      sql`CASE aggkind WHEN 'h' THEN 'hypothetical' END`,
    ])}))
  FROM pg_aggregate WHERE aggfnoid = p.oid)`;

/** Without OR REPLACE, so that one that was made meanwhile is not overwritten. */
export const routines: ObjectKind = {
  name: 'FUNCTION',
  catalog: 'pg_proc',
  query: () => sql`
    SELECT p.oid, NULL::oid, 0,
      ARRAY[CASE p.prokind WHEN 'a' THEN ${CREATE_AGGREGATE} ELSE regexp_replace(pg_get_functiondef(p.oid), '^CREATE OR REPLACE', 'CREATE') END,
            format('ALTER ROUTINE %s OWNER TO %s', p.oid::regprocedure, p.proowner::regrole)],
      ARRAY['DROP ROUTINE ' || p.oid::regprocedure],
      json_build_object('routine', p.oid::regprocedure, 'kind', CASE p.prokind WHEN 'a' THEN 'AGGREGATE' WHEN 'p' THEN 'PROCEDURE' END, 'hasTextBody', CASE WHEN p.prosrc <> '' THEN 'yes' END)
    FROM pg_proc p WHERE p.pronamespace::regnamespace::text !~ '^pg_temp_'`,
};

export const casts: ObjectKind = {
  name: 'CAST',
  catalog: 'pg_cast',
  query: () => sql`
    SELECT c.oid, NULL::oid, 0,
      ARRAY[concat_ws(' ', 'CREATE', name,
        CASE castmethod WHEN 'f' THEN 'WITH FUNCTION ' || castfunc::regprocedure WHEN 'i' THEN 'WITH INOUT' ELSE 'WITHOUT FUNCTION' END,
        CASE castcontext WHEN 'a' THEN 'AS ASSIGNMENT' WHEN 'i' THEN 'AS IMPLICIT' END)], ARRAY['DROP ' || name], NULL
    FROM pg_cast c, format('CAST (%s AS %s)', castsource::regtype, casttarget::regtype) AS name`,
};
