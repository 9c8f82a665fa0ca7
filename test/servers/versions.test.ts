import { describe, expect, it } from 'vitest';
import { decrypt } from '../../src/api/commands/decrypt.js';
import { encrypt } from '../../src/api/commands/encrypt.js';
import { atEnd, Db } from '../support/database.js';
import { hasOldest, installOldest } from './oldest-setup.js';
import { databaseOn, debianBin, serve, worldOn } from './support.js';

const oldest = hasOldest ? installOldest() : undefined;
atEnd(() => oldest?.remove());
const bins = { ...(oldest && { oldest: oldest.bin }), debian: debianBin(), newest: undefined };
const names = Object.keys(bins) as (keyof typeof bins)[];
const servers = Object.fromEntries(
  await Promise.all(names.map(async (name) => [name, await serve({ bin: bins[name] })] as const)),
);
for (const server of Object.values(servers))
  await (await Db.connect(server.url())).run('CREATE ROLE keeper LOGIN; CREATE ROLE reader');

const SCRIPT = `
  CREATE SCHEMA util; CREATE TYPE util.span AS RANGE (subtype = float8);
  CREATE FUNCTION tidy(text) RETURNS text IMMUTABLE LANGUAGE sql AS 'SELECT btrim($1)';
  CREATE FUNCTION util.folded(text) RETURNS text IMMUTABLE LANGUAGE sql AS 'SELECT lower(tidy($1))';
  CREATE TABLE notes (id int GENERATED ALWAYS AS IDENTITY PRIMARY KEY, body text NOT NULL, span util.span);
  INSERT INTO notes (body, span) VALUES (' One', '[1,2)'); CREATE INDEX ON notes (util.folded(body)); GRANT SELECT ON notes TO reader;
  CREATE MATERIALIZED VIEW folded AS SELECT util.folded(body) FROM ONLY notes;
  CREATE TABLE drafts (kept boolean) INHERITS (notes); INSERT INTO drafts VALUES (9, 'Two', NULL, true);
  CREATE TABLE hits (day int NOT NULL) PARTITION BY RANGE (day); CREATE UNLOGGED TABLE util.early PARTITION OF hits DEFAULT; INSERT INTO hits VALUES (1);
  CREATE TABLE secrets AS SELECT 1 AS id; CREATE POLICY none ON secrets USING (false)`;
// Before version 17 nothing hides the search path from a function in an index.
const OWN_PATH = `AS 'SELECT lower(tidy($1))'`;

const RELATIONS = `(SELECT oid FROM pg_class WHERE relnamespace::regnamespace::text IN ('public', 'util'))`;
const STATE = `
  SELECT concat_ws('|', oid::regclass, relkind, relpersistence, relowner::regrole, relrowsecurity, relforcerowsecurity, relispopulated,
    relkind = 'r' AND has_table_privilege('reader', oid, 'SELECT'), relacl IS NULL OR acldefault('r', relowner) <@ relacl) FROM pg_class WHERE oid IN ${RELATIONS}
  UNION ALL SELECT concat_ws('|', attrelid::regclass, attname, attnotnull, attislocal) FROM pg_attribute WHERE attrelid IN ${RELATIONS} AND attnum > 0
  UNION ALL SELECT concat(inhrelid::regclass, inhparent::regclass) FROM pg_inherits
  UNION ALL SELECT concat(conname, ' is not inherited') FROM pg_constraint WHERE contype = 'n' AND connoinherit
  UNION ALL SELECT concat(proname, proconfig) FROM pg_proc WHERE proname IN ('tidy', 'folded')
  UNION ALL SELECT n::text FROM notes n UNION ALL SELECT h::text FROM hits h UNION ALL SELECT s::text FROM secrets s UNION ALL TABLE folded`;

describe.each(names)('stored from the %s server', async (from) => {
  const server = servers[from];
  const { owner, common } = await worldOn(server);
  await owner.run(`ALTER DATABASE owner OWNER TO keeper; SET ROLE keeper;
    ${SCRIPT.replace(OWN_PATH, from === 'newest' ? `SET search_path = public ${OWN_PATH}` : OWN_PATH)};
    ALTER TABLE secrets ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY; RESET ROLE`);
  const options = { ...common, allSchemas: true, ledger: false as const };
  await encrypt({ ...options, ...(from !== 'newest' && { pgDump: `${bins[from]}/pg_dump` }) });
  const onto = names.slice(names.indexOf(from));

  it.each(onto.flatMap((to) => ['postgres', 'keeper'].map((role) => [to, role] as const)))(
    'comes back on the %s for %s',
    async (to, role) => {
      const name = `from_${from}_for_${role}`;
      const copy = await databaseOn(servers[to], name);
      await copy.run(`ALTER DATABASE ${name} OWNER TO keeper`);
      const { leftOut, warnings } = await decrypt({ ...options, source: servers[to].url(name, role), restore: true });
      expect({ leftOut, warnings }).toEqual({ leftOut: [], warnings: [] });
      expect((await copy.column(STATE)).sort()).toEqual((await owner.column(STATE)).sort());
    },
  );
});
