import { sql } from 'kysely';
import type { SchemaDefinition, SchemaObject } from '../../../core/format/manifest/schema-definition.js';
import type { Session } from '../../postgres/session.js';
import { quoteName } from '../../postgres/sql.js';
import { roleOf } from '../access.js';
import { quoted } from '../kinds/kind.js';
import { OWN_SETTINGS, OWN_SETTINGS_OF_REFRESH, schemasOfRole } from '../replay.js';
import { objectOf } from './table-steps.js';

// What belongs to the database itself.

/** Their values are lists, whose items must be given one by one. */
const LISTS = /^(search_path|temp_tablespaces|(session|local|shared)_preload_libraries)$/i;

function valueOf(name: string, value: string): string {
  if (!LISTS.test(name)) return quoted(value);
  const items = Array.from(
    value.matchAll(/"((?:[^"]|"")*)"|[^\s,]+/g),
    ([item, inner]) => inner?.replaceAll('""', '"') ?? item,
  );
  return (items.length > 0 ? items : ['']).map(quoted).join(', ');
}

export const assignment = (name: string, value: string): string =>
  `SET ${name.split('.').map(quoteName).join('.')} TO ${valueOf(name, value)}`;

/** The database may come back under another name, which ALTER DATABASE cannot leave out. */
function onThisDatabase(name: string, before: string, after: string): SchemaObject {
  const body = `BEGIN EXECUTE ${quoted(`${before} DATABASE `)} || pg_catalog.quote_ident(pg_catalog.current_database()) || ${quoted(` ${after}`)}; END`;
  return objectOf('DATABASE', name, [`DO ${quoted(body)}`]);
}

export const THIS_DATABASE = sql`(SELECT oid FROM pg_database WHERE datname = current_database())`;

const STORED_SETTINGS = sql`
  SELECT nullif(setrole, 0)::regrole::text AS role, split_part(setting, '=', 1) AS name, substr(setting, strpos(setting, '=') + 1) AS value, place
  FROM pg_db_role_setting, unnest(setconfig) WITH ORDINALITY AS settings (setting, place) WHERE setdatabase = ${THIS_DATABASE}`;

/** Its comment and its settings, with those that roles have in it. */
export async function describeDatabase(session: Session): Promise<SchemaObject[]> {
  const settings = await session.query(
    sql<{ role: string | null; name: string; value: string }>`${STORED_SETTINGS} ORDER BY role NULLS FIRST, place`,
  );
  const { comment } = await session.one(
    sql<{ comment: string | null }>`SELECT shobj_description(${THIS_DATABASE}, 'pg_database') AS comment`,
  );
  return [
    ...(comment === null ? [] : [onThisDatabase('comment', 'COMMENT ON', `IS ${quoted(comment)}`)]),
    ...settings.map(({ role, name, value }) =>
      onThisDatabase(
        `setting ${name}${role === null ? '' : ` of ${role}`}`,
        role === null ? 'ALTER' : `ALTER ROLE ${role} IN`,
        assignment(name, value),
      ),
    ),
  ];
}

/** The owner comes last, since the role that made the database may then no longer change it. */
export async function describeOwnership(session: Session): Promise<SchemaObject[]> {
  const steps = await session.query(sql<{ name: string; before: string; after: string }>`
    SELECT name, before, after FROM pg_database, LATERAL (
      SELECT 0, 'connection limit', 'ALTER', 'CONNECTION LIMIT ' || datconnlimit WHERE datconnlimit >= 0
      UNION ALL SELECT 1, 'privileges', format('REVOKE %s ON', privilege), 'FROM PUBLIC' FROM unnest(ARRAY['CONNECT', 'TEMPORARY']) AS privilege
        WHERE NOT has_database_privilege('public', oid, privilege)
      UNION ALL SELECT DISTINCT 2, 'privileges', format('GRANT %s ON', privilege_type),
          concat('TO ', ${roleOf(sql`grantee`)}, CASE WHEN is_grantable THEN ' WITH GRANT OPTION' END)
        FROM aclexplode(nullif(datacl, '{}')) WHERE grantee <> datdba
      UNION ALL SELECT 3, 'owner', 'ALTER', 'OWNER TO ' || datdba::regrole) AS steps (place, name, before, after)
    WHERE datname = current_database() ORDER BY place, before, after`);
  return steps.map(({ name, before, after }) => onThisDatabase(name, before, after));
}

const MEANINGFUL = [
  ...OWN_SETTINGS,
  ...OWN_SETTINGS_OF_REFRESH,
  'default_text_search_config',
  'lc_numeric',
  'lc_time',
  'timezone_abbreviations',
];

/** What follows the name in CREATE DATABASE. The column that holds an ICU locale has had two names. */
export const LOCALE = sql`
  SELECT concat_ws(' ', format('ENCODING %L LC_COLLATE %L LC_CTYPE %L', pg_encoding_to_char(encoding), datcollate, datctype),
        CASE j ->> 'datlocprovider' WHEN 'i' THEN 'LOCALE_PROVIDER icu ICU_LOCALE ' WHEN 'b' THEN 'LOCALE_PROVIDER builtin BUILTIN_LOCALE ' END
          || quote_literal(coalesce(j ->> 'datlocale', j ->> 'daticulocale')),
        'ICU_RULES ' || quote_literal(j ->> 'daticurules'))
    FROM pg_database d, to_jsonb(d) AS j WHERE datname = current_database()`;

export function describeOrigin(session: Session): Promise<Omit<NonNullable<SchemaDefinition['origin']>, 'withPgDump'>> {
  return session.one(sql`
    SELECT current_setting('server_version_num')::int / 10000 * 10000 AS version,
      (SELECT json_object_agg(name, value ORDER BY name) FROM (
         SELECT name, reset_val AS value FROM pg_settings WHERE name = ANY (${MEANINGFUL})
         UNION SELECT name, value FROM (${STORED_SETTINGS}) AS stored WHERE role IS NULL AND name LIKE '%.%') AS own) AS settings,
      (${LOCALE}) AS locale`);
}

/** The role's own path comes first: it is the best guess at the one under which the objects were made. */
export async function findSearchPath(session: Session, schemas: string[]): Promise<string[]> {
  const path = await schemasOfRole(session);
  const { extensions } = await session.one(sql<{ extensions: string[] }>`
    SELECT to_json(ARRAY(SELECT nspname FROM pg_namespace WHERE oid IN (SELECT extnamespace FROM pg_extension WHERE extname <> 'f2') ORDER BY 1)) AS extensions`);
  return [...new Set([...path, ...schemas, ...extensions])].filter((name) => !name.startsWith('pg_'));
}
