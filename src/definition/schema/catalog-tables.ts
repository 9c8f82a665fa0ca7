// All of a schema's tables from the catalog, one aspect at a time: foreign keys must wait for every key.
import { sql } from 'kysely';
import type { SchemaObject } from '../../manifest/schema-definition.js';
import type { Session } from '../../postgres/session.js';
import type { Sql } from '../../postgres/sql.js';
import { serverFacts } from '../../postgres/transaction.js';
import * as statements from '../statements.js';
import { columnType, grantOf, grantStatements, SEQUENCE_OPTIONS } from './catalog-objects.js';
import { oidList } from './members.js';
import * as parts from './table-parts.js';

export interface TableStep {
  table: number;
  /** The OID of the relation that it makes, if it makes a table or a sequence. */
  makes: number | null;
  object: SchemaObject;
}

/** What it is called, its statement, its tablespace and the relation that it makes, for the table `t`. */
type Steps = Sql;

const NAME = sql`t.oid::regclass::text`;
const ALTER = sql`'ALTER TABLE ' || ${NAME}`;
const OPTIONS = (options: Sql): Sql =>
  sql`(SELECT string_agg(format('%I=%L', option_name, option_value), ', ') FROM pg_options_to_table(${options}))`;

const ofTable = (query: Sql): Steps =>
  sql`SELECT 'of ' || ${NAME}, statement, 0::oid, NULL::oid FROM (${query}) AS s (statement)`;

/** A partition stands alone until it is attached, which keeps the order of its columns. */
const createTable = (members: Sql): Steps => sql`
  SELECT ${NAME}, concat(format('CREATE %sTABLE %s (%s)', CASE t.relpersistence WHEN 'u' THEN 'UNLOGGED ' END, ${NAME},
    (SELECT string_agg(concat_ws(' ', quote_ident(attname), ${columnType},
       (SELECT 'GENERATED ALWAYS AS (' || pg_get_expr(adbin, adrelid) || CASE attgenerated WHEN 's' THEN ') STORED' WHEN 'v' THEN ') VIRTUAL' END
        FROM pg_attrdef WHERE (adrelid, adnum) = (attrelid, attnum))), ', ' ORDER BY attnum)
     FROM pg_attribute WHERE attrelid = t.oid AND attnum > 0 AND NOT attisdropped AND (attislocal OR parents IS NULL OR has_others))),
    ' INHERITS (' || parents || ')', ' PARTITION BY ' || pg_get_partkeydef(t.oid),
    (SELECT ' USING ' || quote_ident(amname) FROM pg_am WHERE oid = t.relam AND amname <> 'heap'),
    ' WITH (' || ${OPTIONS(sql`t.reloptions`)} || ')'), t.reltablespace, t.oid
  FROM (SELECT string_agg(inhparent::regclass::text, ', ' ORDER BY inhseqno) FILTER (WHERE inhparent = ANY (${members})),
               bool_or(inhparent <> ALL (${members}))
        FROM pg_inherits WHERE inhrelid = t.oid AND NOT t.relispartition) AS p (parents, has_others)`;

const attach = sql`
  SELECT format('ALTER TABLE %s ATTACH PARTITION %s %s', inhparent::regclass, ${NAME}, pg_get_expr(t.relpartbound, t.oid))
  FROM pg_inherits WHERE inhrelid = t.oid AND t.relispartition`;

const sequences: Steps = sql`
  SELECT seqrelid::regclass::text, CASE deptype
    WHEN 'a' THEN format('ALTER SEQUENCE %s OWNED BY %s.%I', seqrelid::regclass, ${NAME}, attname)
    ELSE ${ALTER} || format(' ALTER COLUMN %I ADD GENERATED %s AS IDENTITY (SEQUENCE NAME %s %s)', attname,
      CASE attidentity WHEN 'a' THEN 'ALWAYS' ELSE 'BY DEFAULT' END, seqrelid::regclass, ${SEQUENCE_OPTIONS}) END,
    0::oid, CASE deptype WHEN 'i' THEN seqrelid END
  FROM pg_depend JOIN pg_sequence ON (classid, objid) = ('pg_class'::regclass, seqrelid)
  JOIN pg_attribute ON (attrelid, attnum) = (refobjid, refobjsubid)
  WHERE (refclassid, refobjid) = ('pg_class'::regclass, t.oid) AND deptype IN ('a', 'i') ORDER BY 1`;

/** A partition's keys are made under their own names, and its parent's then take them in. The rest is handed down. */
const constraints = (condition: Sql): Steps => sql`
  SELECT ${NAME} || ' ' || conname, ${ALTER} || format(' ADD CONSTRAINT %I %s', conname, pg_get_constraintdef(k.oid))
    || coalesce(CASE WHEN contype <> 'x' THEN '; ALTER INDEX ' || i.oid::regclass || ' SET (' || ${OPTIONS(sql`i.reloptions`)} || ')' END, ''),
    i.reltablespace, NULL::oid
  FROM pg_constraint k LEFT JOIN pg_class i ON i.oid = conindid AND contype <> 'f'
  WHERE conrelid = t.oid AND ${condition} ORDER BY conname`;

const indexes: Steps = sql`
  SELECT i.oid::regclass::text, replace(pg_get_indexdef(i.oid), ' ON ONLY ' || ${NAME}, ' ON ' || ${NAME}), i.reltablespace, NULL::oid
  FROM pg_index JOIN pg_class i ON i.oid = indexrelid WHERE indrelid = t.oid AND indisvalid
    AND NOT EXISTS (SELECT FROM pg_constraint WHERE conrelid = t.oid AND conindid = i.oid AND contype IN ('p', 'u', 'x'))
  ORDER BY 1`;

const triggers = sql`
  SELECT statement FROM (${parts.triggers}) AS s (statement)
  WHERE statement NOT IN (SELECT pg_get_triggerdef(oid) FROM pg_trigger WHERE tgrelid = t.oid AND tgparentid <> 0)`;

/** Of the relation `m`. */
const ACCESS = sql`
  ARRAY(SELECT format('ALTER TABLE %s OWNER TO %s', m.oid::regclass, m.relowner::regrole) WHERE m.oid = t.oid)
  || ${grantStatements(sql`CASE m.relkind WHEN 'S' THEN 'SEQUENCE ' ELSE 'TABLE ' END || m.oid::regclass`, sql`m.relacl`, sql`m.relowner`)}
  || ARRAY(SELECT ${grantOf(sql`m.oid::regclass`, sql`m.relowner`, sql`format(' (%I)', attname)`)}
           FROM pg_attribute, aclexplode(nullif(attacl, '{}')) WITH ORDINALITY WHERE attrelid = m.oid AND NOT attisdropped
           ORDER BY attnum, ordinality)`;

async function readSteps(session: Session, tables: number[], kind: string, steps: Steps): Promise<TableStep[]> {
  const comments = kind === 'TABLE' ? sql`ARRAY(${parts.comments})` : sql`'{}'::text[]`;
  const found = await session.query(sql<TableStep & { tablespace: string | null }>`
    SELECT t.oid AS table, s.makes, (SELECT spcname FROM pg_tablespace WHERE oid = s.tablespace) AS tablespace,
           json_build_object('kind', ${kind}::text, 'name', s.name, 'sql', s.statement, 'comments', ${comments},
             'access', coalesce((SELECT ${ACCESS} FROM pg_class m WHERE m.oid = s.makes), '{}')) AS object
    FROM unnest(${oidList(tables)}) WITH ORDINALITY AS given (oid, place) JOIN pg_class t USING (oid),
         LATERAL (SELECT *, row_number() OVER () FROM (${steps}) AS steps) AS s (name, statement, tablespace, makes, place)
    WHERE s.statement IS NOT NULL ORDER BY given.place, s.place`);
  return found.map(({ tablespace, object, ...step }) => {
    if (/ OWNER TO ("([^"]|"")+"|\w+)$/.test(object.sql))
      return { ...step, object: { ...object, sql: '', access: [object.sql] } };
    return {
      ...step,
      object: tablespace === null ? object : { ...object, settings: { default_tablespace: tablespace } },
    };
  });
}

/** `tables` has each parent before its heirs and partitions. */
export async function describeTables(
  session: Session,
  tables: number[],
): Promise<{ beforeRows: TableStep[]; afterRows: TableStep[] }> {
  const { version } = await serverFacts(session);
  const upward = tables.toReversed();
  const read = async (aspects: [string, Steps, number[]?][]): Promise<TableStep[]> => {
    const steps: TableStep[][] = [];
    for (const [kind, query, order = tables] of aspects) steps.push(await readSteps(session, order, kind, query));
    return steps.flat();
  };
  return {
    beforeRows: await read([
      ['TABLE', createTable(oidList(tables))],
      ['CONSTRAINT', constraints(sql`contype = 'n' AND convalidated AND (conislocal OR t.relispartition)`), upward],
      ['TABLE ATTACH', ofTable(attach)],
      ['SETTING', ofTable(statements.columnSettings(version))],
    ]),
    afterRows: await read([
      ['CONSTRAINT', ofTable(statements.notNulls(version)), upward],
      ['CONSTRAINT', constraints(sql`contype = 'n' AND NOT convalidated AND conislocal`), upward],
      ['SEQUENCE', sequences],
      ['DEFAULT', ofTable(parts.defaults)],
      ['CHECK CONSTRAINT', constraints(sql`contype = 'c' AND conislocal`), upward],
      ['CONSTRAINT', constraints(sql`contype IN ('p', 'u', 'x')`), upward],
      ['INDEX', indexes, upward],
      ['FK CONSTRAINT', constraints(sql`contype = 'f' AND conparentid = 0`)],
      ['SETTING', ofTable(parts.indexSettings)],
      ['STATISTICS', ofTable(parts.statistics)],
      ['TRIGGER', ofTable(triggers)],
      ['RULE', ofTable(parts.rules)],
      ['POLICY', ofTable(parts.policies)],
      ['SETTING', ofTable(statements.tableSettings)],
    ]),
  };
}
