// What the manifests of tables in place hold, in every format, as the objects that a restore makes.
import type { Part, TableDefinition } from '../../core/format/manifest/definition-schema.js';
import type { Manifest } from '../../core/format/manifest/manifest-schema.js';
import { objectOf } from '../../db/ddl/database/table-steps.js';
import { withMaintain } from '../../db/ddl/for-version.js';
import { actionOf, type AnyNode, constraintOf, parseLast, stringsOf } from '../../db/postgres/parser.js';
import { displayName, type TableName } from '../../db/postgres/sql.js';
import type { Buildable } from '../restore/engine/omissions.js';

/** Format 1 has a table's foreign keys among its statements. As parts, they can wait for the other table. */
async function withKeysAsParts(definition: TableDefinition, { source, createdAt }: Manifest): Promise<TableDefinition> {
  const table = { schema: source.schema, name: source.name };
  const nodes = await Promise.all(definition.afterRows.map(parseLast));
  const commented = nodes.map(({ CommentStmt: comment }) =>
    comment?.objtype === 'OBJECT_TABCONSTRAINT' ? stringsOf((comment.object as AnyNode).List!.items).at(-1) : undefined,
  );
  const keys = definition.afterRows.flatMap((statement, position): Part[] => {
    const { pktable, conname } = constraintOf(nodes[position]!) ?? {};
    if (!pktable) return [];
    return [
      {
        label: `constraint "${conname!}" on table ${displayName(table)}`,
        setAsideAt: createdAt,
        position,
        needs: [table, { schema: pktable.schemaname!, name: pktable.relname! }],
        isOutside: false,
        schemas: [],
        statements: [statement, ...definition.afterRows.filter((_, index) => commented[index] === conname)],
        mayNotHold: true,
      },
    ];
  });
  const moved = new Set(keys.flatMap(({ statements }) => statements));
  return { ...definition, afterRows: definition.afterRows.filter((statement) => !moved.has(statement)), parts: keys };
}

/** A manifest's definition as the present format and a server of this `version` would have it. */
export async function upgradeDefinition(manifest: Manifest, version: number): Promise<TableDefinition> {
  const stored = manifest.definition!;
  const keys = await withKeysAsParts(stored, manifest);
  const definition = { ...keys, parts: [...(stored.parts ?? []), ...keys.parts!] };
  if ((definition.version ?? 0) >= 170000 || version < 170000) return definition;
  return {
    ...definition,
    access: definition.access.map(withMaintain),
    parts: definition.parts.map((part) => ({ ...part, access: part.access && withMaintain(part.access) })),
  };
}

export interface StoredObjects {
  beforeRows: Buildable[];
  afterRows: Buildable[];
  populated: string[];
  /** Where each object came from, unless it is a table's own. */
  parts: Map<Buildable, Part>;
}

function objectOfPart({ label, statements, mayNotHold, access }: Part): Buildable {
  const object = { ...objectOf('PART', label, []), label, grants: access && [access] };
  return mayNotHold
    ? { ...object, kind: 'CHECK CONSTRAINT', sql: statements[0]!, comments: statements.slice(1) }
    : { ...object, sql: statements.join(';\n') };
}

/** A foreign key cannot be checked by an owner on whom row security is forced, so that comes last. */
async function forcesRowSecurity(statement: string): Promise<boolean> {
  return actionOf(await parseLast(statement))?.subtype === 'AT_ForceRowSecurity';
}

/** `parts` are in an order in which they can be made. */
export async function objectsOf(
  tables: [TableName, Pick<TableDefinition, 'beforeRows' | 'afterRows' | 'access'>][],
  parts: Part[],
): Promise<StoredObjects> {
  const [shells, settings, last]: [Buildable[], Buildable[], Buildable[]] = [[], [], []];
  for (const [table, { beforeRows, afterRows, access }] of tables) {
    const step = (statements: string[]): Buildable => ({
      ...objectOf('TABLE', displayName(table), []),
      sql: statements.join(';\n'),
    });
    const isLast = await Promise.all(afterRows.map(forcesRowSecurity));
    shells.push(step(beforeRows));
    settings.push(step(afterRows.filter((_, index) => !isLast[index])));
    last.push({ ...step(afterRows.filter((_, index) => isLast[index])), grants: access });
  }
  const ofParts = new Map(parts.map((part) => [objectOfPart(part), part]));
  // A column's check or expression may use a view or a function. Among parts, only those and sequences have privileges.
  const isEarly = (object: Buildable): boolean => object.grants !== undefined;
  return {
    beforeRows: [...shells, ...[...ofParts.keys()].filter(isEarly)],
    afterRows: [...settings, ...[...ofParts.keys()].filter((object) => !isEarly(object)), ...last],
    populated: parts.flatMap(({ refresh, access }) => (refresh ? access!.relation : [])),
    parts: ofParts,
  };
}
