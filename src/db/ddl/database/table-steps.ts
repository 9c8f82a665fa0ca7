import { sql } from 'kysely';
import type { ColumnDefinition, SchemaObject } from '../../../core/format/manifest/schema-definition.js';
import type { Relation } from '../../postgres/catalog.js';
import type { Session } from '../../postgres/session.js';
import { compile, displayName, oidList, rowsAsJson, tableId, type TableName } from '../../postgres/sql.js';
import type { Member } from '../family.js';
import { linkOf, listHeirs } from '../kinds/inheritance.js';
import type { ObjectKind, CatalogRow } from '../kinds/kind.js';
import { COLUMN_DEFINITIONS } from '../statements.js';
import { describeShells, type Shell } from '../table-core.js';
import { isOwnerChange } from './dump-entries.js';

// The catalog's statements, as the objects of a record.

/** A restore goes on without a tablespace or an owner that is missing, so those stand apart from the statements. */
export function objectOf(kind: string, name: string, statements: string[]): SchemaObject {
  const [prefix = '', tablespace] =
    /^SET LOCAL default_tablespace = E?'((?:[^']|'')*)'; /.exec(statements[0] ?? '') ?? [];
  return {
    kind,
    name,
    sql: statements
      .filter((statement) => !isOwnerChange(statement))
      .join(';\n')
      .slice(prefix.length),
    ...(tablespace && { settings: { default_tablespace: tablespace.replaceAll("''", "'") } }),
    comments: [],
    access: statements.filter(isOwnerChange),
  };
}

export function objectOfRow(kind: ObjectKind, { statements, detail }: CatalogRow, name: string): SchemaObject {
  return {
    ...objectOf(detail.kind ?? kind.name, name, statements),
    ...(detail.unchecked && { unchecked: [detail.unchecked] }),
  };
}

export interface TableSteps {
  /** The table's own comes first. */
  create: SchemaObject[];
  identities: SchemaObject[];
  /** What follows the rows: these two before the table's parts, and the last after them. */
  unproved: SchemaObject[];
  links: SchemaObject[];
  late: SchemaObject[];
  parents: TableName[];
}

/** The statement that makes the table is the one that its grants and comments go with. */
function creationOf({ id }: Member, { create }: Shell, columns: ColumnDefinition[]): SchemaObject[] {
  const all = `(${columns.map((column) => column.sql).join(', ')})`;
  const steps = create
    .filter((statement) => !isOwnerChange(statement))
    .map((statement) => {
      const defined = statement.includes(all)
        ? columns
        : columns.filter((column) => statement.endsWith(` ADD ${column.sql}`));
      const shapes = defined.length > 0 || /^(SET LOCAL .*; )?CREATE (UNLOGGED )?TABLE /s.test(statement);
      return {
        ...objectOf(shapes ? 'TABLE' : 'TABLE SETTING', id, [statement]),
        ...(defined.length > 0 && { columns: defined }),
      };
    });
  steps[0]!.access = create.filter((statement) => statement.startsWith(`ALTER TABLE ${id} OWNER TO `));
  return steps;
}

/** By member. Each table stands alone until its rows are in, so that it can be made whether its parents can or not. */
export async function describeTableSteps(session: Session, family: Member[]): Promise<Map<number, TableSteps>> {
  const oids = family.map(({ oid }) => oid);
  const shells = await describeShells(session, family, false);
  const heirs = new Map((await listHeirs(session, oids)).map((heir) => [heir.oid, heir]));
  const rows = await session.query(sql<{ oid: number; columns: ColumnDefinition[] }>`
    SELECT t.oid, ${rowsAsJson(COLUMN_DEFINITIONS)} AS columns FROM pg_class t WHERE t.oid = ANY (${oidList(oids)})`);
  const columns = new Map(rows.map((row) => [row.oid, row.columns]));
  return new Map(
    family.map((member) => {
      const [shell, heir] = [shells.get(member.oid)!, heirs.get(member.oid)];
      const each = (kind: string, statements: string[]): SchemaObject[] =>
        statements.map((statement) => objectOf(kind, member.id, [statement]));
      const link = heir ? linkOf(heir).statements : [];
      const leaveFoster = link.length > 0 ? [link.splice(-2).join(';\n')] : [];
      const steps = {
        create: creationOf(member, shell, columns.get(member.oid)!),
        identities: each('IDENTITY OF', shell.identities),
        unproved: each('TABLE SETTING', shell.unproved),
        links: [...each('INHERITANCE OF', link), ...each('TABLE SETTING', leaveFoster)],
        late: each('TABLE SETTING', shell.settings),
        parents: heir?.names.slice(1) ?? [],
      };
      return [member.oid, steps];
    }),
  );
}

/** A table with no column has nothing to encrypt, but it has a number of rows. */
export async function describeBareRows(session: Session, table: Relation): Promise<SchemaObject[]> {
  const { rows } = await session.one(sql<{ rows: number }>`SELECT count(*) AS rows FROM ONLY ${tableId(table)}`);
  const insert = sql`INSERT INTO ${tableId(table)} SELECT FROM pg_catalog.generate_series(1, ${sql.lit(rows)})`;
  return rows === 0 ? [] : [objectOf('ROWS OF', displayName(table), [compile(insert).sql])];
}
