// All of a schema's tables from the catalog, one aspect at a time: foreign keys must wait for every key.
import { sql } from 'kysely';
import type { SchemaObject } from '../../manifest/schema-definition.js';
import type { Session } from '../../postgres/session.js';
import type { Sql } from '../../postgres/sql.js';
import { serverFacts } from '../../postgres/transaction.js';
import { listParts, type PartKind } from '../parts/kind.js';
import * as parts from '../parts/on-tables.js';
import * as statements from '../statements.js';
import { oidList } from '../statements.js';
import { columnType, grantOf, grantStatements, SEQUENCE_OPTIONS } from './catalog-objects.js';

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
    ${statements.ACCESS_METHOD}, ' WITH (' || ${statements.STORAGE_OPTIONS} || ')'), t.reltablespace, t.oid
  FROM (SELECT string_agg(inhparent::regclass::text, ', ' ORDER BY inhseqno) FILTER (WHERE inhparent = ANY (${members})),
               bool_or(inhparent <> ALL (${members}))
        FROM pg_inherits WHERE inhrelid = t.oid AND NOT t.relispartition) AS p (parents, has_others)`;

const sequences: Steps = sql`
  SELECT seqrelid::regclass::text, CASE deptype
    WHEN 'a' THEN format('ALTER SEQUENCE %s OWNED BY %s.%I', seqrelid::regclass, ${NAME}, attname)
    ELSE ${ALTER} || format(' ALTER COLUMN %I ADD GENERATED %s AS IDENTITY (SEQUENCE NAME %s %s)', attname,
      CASE attidentity WHEN 'a' THEN 'ALWAYS' ELSE 'BY DEFAULT' END, seqrelid::regclass, ${SEQUENCE_OPTIONS}) END,
    0::oid, CASE deptype WHEN 'i' THEN seqrelid END
  FROM pg_depend JOIN pg_sequence ON (classid, objid) = ('pg_class'::regclass, seqrelid)
  JOIN pg_attribute ON (attrelid, attnum) = (refobjid, refobjsubid)
  WHERE (refclassid, refobjid) = ('pg_class'::regclass, t.oid) AND deptype IN ('a', 'i') ORDER BY 1`;

/** From version 18 on. A partition's own come before it is attached, so that they keep their names. */
const notNulls = (condition: Sql): Steps =>
  ofTable(sql`
    SELECT ${ALTER} || ${statements.ADD_CONSTRAINT} FROM pg_constraint k
    WHERE conrelid = t.oid AND contype = 'n' AND ${condition} ORDER BY conname`);

/** On the table, its columns, and every part that depends on it or on one of its constraints. */
const COMMENTS = sql`
  SELECT format('COMMENT ON %s %s IS %L',
    CASE o.type WHEN 'table column' THEN 'column' WHEN 'table constraint' THEN 'constraint'
                WHEN 'statistics object' THEN 'statistics' ELSE o.type END, o.identity, description)
  FROM pg_description, pg_identify_object(classoid, objoid, objsubid) AS o
  WHERE o.type <> 'type' AND (classoid, objoid) IN (
    SELECT 'pg_class'::regclass, t.oid
    UNION SELECT classid, objid FROM pg_depend WHERE (refclassid, refobjid) = ('pg_class'::regclass, t.oid)
    UNION SELECT 'pg_class'::regclass, indexrelid FROM pg_index WHERE indrelid = t.oid)
    AND NOT EXISTS (SELECT FROM pg_index WHERE classoid = 'pg_class'::regclass AND indexrelid = objoid AND NOT indisvalid)
  ORDER BY 1`;

/** Of the relation `m`. */
const ACCESS = sql`
  ARRAY(SELECT format('ALTER TABLE %s OWNER TO %s', m.oid::regclass, m.relowner::regrole) WHERE m.oid = t.oid)
  || ${grantStatements(sql`CASE m.relkind WHEN 'S' THEN 'SEQUENCE ' ELSE 'TABLE ' END || m.oid::regclass`, sql`m.relacl`, sql`m.relowner`)}
  || ARRAY(SELECT ${grantOf(sql`m.oid::regclass`, sql`m.relowner`, sql`format(' (%I)', attname)`)}
           FROM pg_attribute, aclexplode(nullif(attacl, '{}')) WITH ORDINALITY WHERE attrelid = m.oid AND NOT attisdropped
           ORDER BY attnum, ordinality)`;

const PARTS: [string, PartKind][] = [
  ['DEFAULT', parts.defaults],
  ['CHECK CONSTRAINT', parts.checks],
  ['CONSTRAINT', parts.keys],
  ['INDEX', parts.indexes],
  ['FK CONSTRAINT', parts.foreignKeys],
  ['STATISTICS', parts.statistics],
  ['TRIGGER', parts.triggers],
  ['RULE', parts.rules],
  ['POLICY', parts.policies],
];

const settingsFor = (tablespace?: string | null): SchemaObject['settings'] =>
  tablespace ? { default_tablespace: tablespace } : undefined;

async function readSteps(session: Session, tables: number[], kind: string, steps: Steps): Promise<TableStep[]> {
  const comments = kind === 'TABLE' ? sql`ARRAY(${COMMENTS})` : sql`'{}'::text[]`;
  const found = await session.query(sql<TableStep & { tablespace: string | null }>`
    SELECT t.oid AS table, s.makes, (SELECT spcname FROM pg_tablespace WHERE oid = s.tablespace) AS tablespace,
           json_build_object('kind', ${kind}::text, 'name', s.name, 'sql', s.statement, 'comments', ${comments},
             'access', coalesce((SELECT ${ACCESS} FROM pg_class m WHERE m.oid = s.makes), '{}')) AS object
    FROM unnest(${oidList(tables)}) WITH ORDINALITY AS given (oid, place) JOIN pg_class t USING (oid),
         LATERAL (SELECT *, row_number() OVER () FROM (${steps}) AS steps) AS s (name, statement, tablespace, makes, place)
    WHERE s.statement IS NOT NULL ORDER BY given.place, s.place`);
  return found.map(({ tablespace, object, ...step }) => ({
    ...step,
    object: { ...object, settings: settingsFor(tablespace) },
  }));
}

/** A restore goes on without a tablespace or an owner that is missing, so those stand apart from the statement. */
function objectOf(kind: string, name: string, statement: string): SchemaObject {
  const [prefix = '', tablespace] = /^SET LOCAL default_tablespace = E?'((?:[^']|'')*)'; /.exec(statement) ?? [];
  const object = { kind, name, comments: [], settings: settingsFor(tablespace?.replaceAll("''", "'")) };
  const isAccess = /^ALTER .* OWNER TO ("([^"]|"")+"|\w+)$/.test(statement);
  return isAccess
    ? { ...object, sql: '', access: [statement] }
    : { ...object, sql: statement.slice(prefix.length), access: [] };
}

async function readParts(session: Session, tables: number[], version: number): Promise<TableStep[]> {
  const steps: TableStep[] = [];
  for (const [kind, part] of PARTS) {
    for (const row of await listParts(session, part, version, sql`host = ANY (${oidList(tables)})`)) {
      for (const statement of row.statements) {
        const name = / (?:CONSTRAINT|INDEX|STATISTICS|TRIGGER|RULE|POLICY) ((?:"[^"]*"|[^\s"])+)/.exec(statement)?.[1];
        steps.push({
          table: row.host!,
          makes: null,
          object: objectOf(kind, `${row.hostName} ${name ?? ''}`.trim(), statement),
        });
      }
    }
  }
  return steps;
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
  const beforeRows = await read([
    ['TABLE', createTable(oidList(tables))],
    ['CONSTRAINT', notNulls(sql`convalidated AND (conislocal OR t.relispartition)`), upward],
    ['TABLE ATTACH', ofTable(statements.attachment)],
    ['SETTING', ofTable(statements.columnSettings(version))],
  ]);
  const columns = await read([
    ['CONSTRAINT', ofTable(statements.notNulls(version)), upward],
    ['CONSTRAINT', notNulls(sql`NOT convalidated AND conislocal`), upward],
    ['SEQUENCE', sequences],
  ]);
  const onTables = await readParts(session, tables, version);
  return {
    beforeRows,
    afterRows: [...columns, ...onTables, ...(await read([['SETTING', ofTable(statements.tableSettings)]]))],
  };
}
