import { sql } from 'kysely';
import type { Access } from '../manifest/definition-schema.js';
import { listSequences, type OwnedSequence } from '../postgres/catalog.js';
import { listGrants } from '../postgres/grants.js';
import type { Session } from '../postgres/session.js';
import { compile, quoteName, tableId } from '../postgres/sql.js';
import { serverFacts } from '../postgres/transaction.js';
import type { Member } from './family.js';
import { quoted } from './parts/kind.js';
import { oidList } from './statements.js';

/** The sequence of an identity or serial column. */
export interface CapturedSequence {
  table: Member;
  /** In SQL. */
  name: string;
  create: string[];
  access: Access;
  /** For a serial column: what binds the sequence to it. */
  bind?: string[];
}

interface Facts {
  type: string;
  logged: boolean;
  owner: string;
  comment: string | null;
}

async function captureSequence(session: Session, table: Member, sequence: OwnedSequence): Promise<CapturedSequence> {
  const { version } = await serverFacts(session);
  const { type, logged, owner, comment } = await session.one(sql<Facts>`
    SELECT seqtypid::regtype::text AS type, relpersistence = 'p' AS logged, relowner::regrole::text AS owner,
           obj_description(oid, 'pg_class') AS comment
    FROM pg_sequence JOIN pg_class ON oid = seqrelid WHERE oid = ${sequence.oid}`);
  const { kind, options } = sequence;
  const [name, column] = [compile(tableId(sequence)).sql, quoteName(sequence.column)];
  // If the role may not read the position, this query says so.
  const { value, called } =
    sequence.position ??
    (await session.one(sql<{ value: string; called: boolean }>`
      SELECT last_value::text AS value, is_called AS called FROM ${tableId(sequence)}`));
  const generated = kind === 'always' ? 'ALWAYS' : 'BY DEFAULT';
  const setOwner = `ALTER SEQUENCE ${name} OWNER TO ${owner}`;
  return {
    table,
    name,
    create: [
      ...(kind === 'serial'
        ? [`CREATE SEQUENCE ${name} AS ${type} ${options}`, setOwner]
        : [
            `ALTER TABLE ${table.id} ALTER COLUMN ${column} ADD GENERATED ${generated} AS IDENTITY (SEQUENCE NAME ${name} ${options})`,
          ]),
      ...(version >= 150000 ? [`ALTER SEQUENCE ${name} SET ${logged ? 'LOGGED' : 'UNLOGGED'}`] : []),
      `SELECT pg_catalog.setval(${quoted(name)}, ${quoted(value)}, ${String(called)})`,
      // An identity's comment is found among its table's.
      ...(kind === 'serial' && comment !== null ? [`COMMENT ON SEQUENCE ${name} IS ${quoted(comment)}`] : []),
    ],
    access: { relation: name, grants: await listGrants(session, name) },
    ...(kind === 'serial' && { bind: [setOwner, `ALTER SEQUENCE ${name} OWNED BY ${table.id}.${column}`] }),
  };
}

export async function captureSequences(session: Session, tables: Member[]): Promise<CapturedSequence[]> {
  const owners = await session.query(sql<{ oid: number }>`
    SELECT refobjid AS oid FROM pg_depend JOIN pg_sequence ON seqrelid = objid AND classid = 'pg_class'::regclass
    WHERE refclassid = classid AND refobjid = ANY (${oidList(tables.map(({ oid }) => oid))})`);
  const haveSome = new Set(owners.map(({ oid }) => oid));
  const sequences: CapturedSequence[] = [];
  for (const table of tables.filter(({ oid }) => haveSome.has(oid))) {
    for (const sequence of await listSequences(session, table.oid))
      sequences.push(await captureSequence(session, table, sequence));
  }
  return sequences;
}
