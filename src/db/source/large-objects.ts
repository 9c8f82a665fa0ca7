import { sql } from 'kysely';
import { grantStatements } from '../ddl/access.js';
import type { Column } from '../postgres/catalog.js';

// A database's large objects, read as the rows of one table.

const PIECE_BYTES = 1440;
const READ_BYTES = 1000 * PIECE_BYTES;

/** The place of an object's first row, whose data is a JSON list of the statements for its owner, grants and comment. */
export const HEADING_PLACE = -1;

const columnOf = (name: string, type: string, builtIn: string): Column => ({
  name,
  type,
  builtIn,
  hasModifier: false,
  collation: null,
  deterministic: true,
  notNull: true,
  generated: false,
  virtual: false,
});

/** `data` is base64, of the bytes from `place` on. */
export const LARGE_OBJECT_COLUMNS = [
  columnOf('object', 'bigint', 'int8'),
  columnOf('place', 'bigint', 'int8'),
  columnOf('data', 'text', 'text'),
];

const NAME = sql`'LARGE OBJECT ' || m.oid`;
const STATEMENTS = sql`array_remove(ARRAY['COMMENT ON ' || ${NAME} || ' IS ' || quote_literal(obj_description(m.oid, 'pg_largeobject')),
    'ALTER ' || ${NAME} || ' OWNER TO ' || lomowner::regrole], NULL)
  || ${grantStatements(NAME, sql`lomacl`, sql`acldefault('L', lomowner)`, sql`lomowner`)}`;

/** lo_get reads in the transaction's snapshot, and asks for no more than the right to read that object. */
export const LARGE_OBJECT_ROWS = sql`(
  SELECT m.oid::int8 AS object, place, data FROM pg_largeobject_metadata m, LATERAL (
    WITH RECURSIVE segments (start, bytes) AS (
      SELECT 0::int8, lo_get(m.oid, 0, ${sql.lit(READ_BYTES)})
      UNION ALL SELECT start + length(bytes), lo_get(m.oid, start + length(bytes), ${sql.lit(READ_BYTES)})
      FROM segments WHERE length(bytes) = ${sql.lit(READ_BYTES)})
    SELECT ${sql.lit(HEADING_PLACE)}::int8, to_json(${STATEMENTS})::text
    UNION ALL SELECT start + at, replace(encode(substr(bytes, at + 1, ${sql.lit(PIECE_BYTES)}), 'base64'), E'\\n', '')
    FROM segments, generate_series(0, length(bytes) - 1, ${sql.lit(PIECE_BYTES)}) AS at) AS pieces (place, data)
) AS pieces`;

/** Fails if the role may not read one of them. */
export const OPEN_OTHERS_LARGE_OBJECTS = sql`
  SELECT count(lo_get(oid, 0, 0)) FROM pg_largeobject_metadata WHERE NOT pg_has_role(lomowner, 'USAGE')`;
