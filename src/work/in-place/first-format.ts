import { NAME } from '../../db/ddl/for-version.js';
import type { Part, TableDefinition } from '../../core/format/manifest/definition-schema.js';
import type { Manifest } from '../../core/format/manifest/manifest-schema.js';
import { parseTableName } from '../../db/postgres/names.js';
import { displayName, type TableName } from '../../db/postgres/sql.js';

const FOREIGN_KEY = new RegExp(
  String.raw`^ALTER TABLE ${NAME}\.${NAME} ADD CONSTRAINT (${NAME}) FOREIGN KEY \((?:"[^"]*"|[^")])+\) REFERENCES (${NAME}\.${NAME})\(`,
);

/** The first format has a table's foreign keys among its statements. As parts, they can wait for the other table. */
export function withKeysAsParts(definition: TableDefinition, { source, createdAt }: Manifest): TableDefinition {
  const table = { schema: source.schema, name: source.name };
  const keys = definition.afterRows.flatMap((statement, position): Part[] => {
    const [, name, referenced] = FOREIGN_KEY.exec(statement) ?? [];
    if (name === undefined) return [];
    const comments = definition.afterRows.filter((other) => other.startsWith(`COMMENT ON constraint ${name} on `));
    return [
      {
        label: `constraint ${name} on table ${displayName(table)}`,
        setAsideAt: createdAt,
        position,
        needs: [table, parseTableName(referenced!) as TableName],
        isOutside: false,
        schemas: [],
        statements: [statement, ...comments],
        mayNotHold: true,
      },
    ];
  });
  const moved = new Set(keys.flatMap(({ statements }) => statements));
  return {
    ...definition,
    afterRows: definition.afterRows.filter((statement) => !moved.has(statement)),
    parts: [...(definition.parts ?? []), ...keys],
  };
}
