import { sql } from 'kysely';
import { refused } from '../../core/errors.js';
import type { Access, TableDefinition } from '../../core/format/manifest/definition-schema.js';
import { listGrantsOf } from '../postgres/grants.js';
import { ownedSequences, readPositions } from '../postgres/sequences.js';
import type { Session } from '../postgres/session.js';
import { oidList } from '../postgres/sql.js';
import { serverFacts } from '../postgres/transaction.js';
import type { Member } from './family.js';
import { keyOf } from './graph.js';
import { describeObjects } from './objects.js';
import { sequences } from './kinds/foundations.js';
import { type FoundPart, listRows, type CatalogRow, quoted } from './kinds/kind.js';
import { distinctNames, type Survey, survey } from './survey.js';
import { describeShells } from './table-core.js';

/** A table with its partitions and columns, and without its parts. */
export type Core = Required<Omit<TableDefinition, 'parts'>> & { calls: string[] };

export interface Capture extends Survey {
  /** By the oid of each table that was asked for. */
  cores: Map<number, Core>;
}

/** The sequence of an identity or a serial column. */
interface CapturedSequence {
  table: Member;
  /** In SQL. */
  name: string;
  setPosition: string;
  access: Access;
  /** For a serial column's. */
  row?: CatalogRow & { comments: string[] };
}

async function captureSequences(session: Session, family: Member[]): Promise<CapturedSequence[]> {
  const owned = await session.query(sql<{ table: number; oid: number }>`
    SELECT t.oid AS table, s.oid FROM unnest(${oidList(family.map(({ oid }) => oid))}) AS t (oid), LATERAL (${ownedSequences(sql`t.oid`)}) AS s`);
  const oids = owned.map(({ oid }) => oid);
  const placed = await readPositions(session, oids);
  const rows = await listRows(
    session,
    [sequences],
    oids.map((oid) => keyOf('pg_class', oid)),
  );
  const facts = await describeObjects(session, rows.keys());
  const grants = await listGrantsOf(
    session,
    placed.map(({ name }) => name),
  );
  const tables = new Map(family.map((member) => [member.oid, member]));
  const tableOf = new Map(owned.map(({ oid, table }) => [oid, tables.get(table)!]));
  return placed.map(({ oid, name, position }, index) => {
    if (!position)
      throw refused(
        'CANNOT_RESTORE',
        `The role may not read the sequence ${name}.`,
        'Grant it SELECT on that sequence.',
      );
    const row = rows.get(keyOf('pg_class', oid))?.row;
    return {
      table: tableOf.get(oid)!,
      name,
      setPosition: `SELECT pg_catalog.setval(${quoted(name)}, ${quoted(position.value)}, ${String(position.called)})`,
      access: { relation: name, grants: grants[index]! },
      row: row && { ...row, comments: facts.get(keyOf('pg_class', oid))!.comments },
    };
  });
}

/**
 * A serial column's sequence stays while its table is encrypted, since others may draw from it. It is created only
 * where it is missing, as after a dump of the table alone.
 */
function serialParts({ name, setPosition, access, row }: CapturedSequence, root: Member): FoundPart[] {
  if (!row) return [];
  const common = { needs: distinctNames([root]), isOutside: false, schemas: [] };
  const unless = `SELECT WHERE pg_catalog.to_regclass(${quoted(name)}) IS NOT NULL`;
  return [
    {
      ...common,
      label: `sequence ${name}`,
      unless,
      statements: [...row.statements, setPosition, ...row.comments],
      access,
      drop: [],
    },
    {
      ...common,
      label: `the column of sequence ${name}`,
      statements: [row.statements[1]!, row.detail.bind!],
      drop: [`ALTER SEQUENCE ${name} OWNED BY NONE`],
    },
  ];
}

/** Everything that pg_dump would say of some tables and of what depends on them. Call it under the catalog's search path. */
export async function captureTables(session: Session, tables: number[]): Promise<Capture> {
  const { version } = await serverFacts(session);
  const found = await survey(session, tables);
  const { family, members } = found;
  const shells = await describeShells(session, family, true);
  const grants = await listGrantsOf(
    session,
    family.map(({ id }) => id),
  );
  const owned = await captureSequences(session, family);
  const cores = new Map<number, Core>();
  for (const [index, { oid, root, id }] of family.entries()) {
    const core = cores.get(root) ?? {
      beforeRows: [],
      afterRows: [],
      access: [],
      needs: [],
      schemas: [],
      calls: [],
      version,
    };
    const shell = shells.get(oid)!;
    const numbering = owned.filter(({ table, row }) => table.oid === oid && !row);
    const { comments, needs, schemas, calls } = members.get(oid)!;
    core.beforeRows.push(...shell.create);
    core.afterRows.unshift(...shell.unproved);
    core.afterRows.push(
      ...shell.settings,
      ...shell.identities,
      ...numbering.map(({ setPosition }) => setPosition),
      ...comments,
    );
    core.access.push({ relation: id, grants: grants[index]! }, ...numbering.map(({ access }) => access));
    core.needs = distinctNames([...core.needs, ...needs]);
    core.schemas = [...new Set([...core.schemas, ...schemas])];
    core.calls.push(...calls);
    cores.set(root, core);
  }
  const rootOf = ({ root }: Member): Member => family.find(({ oid }) => oid === root)!;
  const serials = owned.flatMap((sequence) => serialParts(sequence, rootOf(sequence.table)));
  return { ...found, cores, parts: [...serials, ...found.parts] };
}
