import { sql } from 'kysely';
import type { TableDefinition } from '../manifest/definition-schema.js';
import { listSequences, type OwnedSequence, type Relation } from '../postgres/catalog.js';
import { listGrants } from '../postgres/grants.js';
import type { Session } from '../postgres/session.js';
import { compile, literal, quoteName, tableId } from '../postgres/sql.js';
import { serverFacts } from '../postgres/transaction.js';
import * as statements from './statements.js';

async function run(session: Session, oid: number, queries: statements.Statements[]): Promise<string[]> {
  const all: string[] = [];
  for (const query of queries) {
    const rows = await session.query(sql<{ statement: string | null }>`
      SELECT s.statement FROM pg_class t, LATERAL (${query}) AS s (statement) WHERE t.oid = ${oid}`);
    all.push(...rows.flatMap(({ statement }) => statement ?? []));
  }
  return all;
}

async function sequenceStatements(
  session: Session,
  table: string,
  sequence: OwnedSequence,
  version: number,
): Promise<string[]> {
  const { type, logged } = await session.one(sql<{ type: string; logged: boolean }>`
    SELECT seqtypid::regtype::text AS type, relpersistence = 'p' AS logged
    FROM pg_sequence JOIN pg_class ON oid = seqrelid WHERE oid = ${sequence.oid}`);
  const { kind, options } = sequence;
  const [name, column] = [compile(tableId(sequence)).sql, quoteName(sequence.column)];
  const { value, called } = await session.one(sql<{ value: string; called: boolean }>`
    SELECT last_value::text AS value, is_called AS called FROM ${tableId(sequence)}`);
  const generated = kind === 'always' ? 'ALWAYS' : 'BY DEFAULT';
  return [
    kind === 'serial'
      ? `CREATE SEQUENCE ${name} AS ${type} ${options} OWNED BY ${table}.${column}`
      : `ALTER TABLE ${table} ALTER COLUMN ${column} ADD GENERATED ${generated} AS IDENTITY (SEQUENCE NAME ${name} ${options})`,
    ...(version >= 150000 ? [`ALTER SEQUENCE ${name} SET ${logged ? 'LOGGED' : 'UNLOGGED'}`] : []),
    compile(sql`SELECT pg_catalog.setval(${literal(name)}, ${literal(value)}, ${sql.lit(called)})`).sql,
  ];
}

/** Everything that pg_dump would say of an ordinary table, as statements that create it again. */
export async function captureDefinition(session: Session, table: Relation): Promise<TableDefinition> {
  const { version } = await serverFacts(session);
  const name = compile(tableId(table)).sql;
  const sequences = await listSequences(session, table.oid);
  const beforeRows = await run(session, table.oid, [statements.createTable, statements.columnSettings(version)]);

  // Rows go in before the constraints, since one that is NOT VALID may not hold for them.
  const afterRows = await run(session, table.oid, [statements.notNulls(version), statements.constraints('n')]);
  for (const sequence of sequences) afterRows.push(...(await sequenceStatements(session, name, sequence, version)));
  const {
    defaults,
    constraints,
    indexes,
    indexSettings,
    statistics,
    triggers,
    rules,
    policies,
    comments,
    tableSettings,
  } = statements;
  const rest = [
    defaults,
    constraints('cpux'),
    indexes,
    constraints('f'),
    indexSettings,
    statistics,
    triggers,
    rules,
    policies,
  ];
  afterRows.push(...(await run(session, table.oid, [...rest, comments, tableSettings])));

  const access: TableDefinition['access'] = [];
  for (const relation of [name, ...sequences.map((sequence) => compile(tableId(sequence)).sql)]) {
    access.push({ relation, grants: await listGrants(session, relation) });
  }
  return { beforeRows, afterRows, access };
}
