import { execFile } from 'node:child_process';
import path from 'node:path';
import { buffer } from 'node:stream/consumers';
import { pipeline } from 'node:stream/promises';
import { promisify } from 'node:util';
import pg from 'pg';
import { from as copyFrom, to as copyTo } from 'pg-copy-streams';
import { withClient } from '../dev/tables/load.js';
import type { Lab } from './lab.js';

export interface Dump {
  /** Into an empty database. */
  restore(url: string): Promise<void>;
}

const execute = promisify(execFile);

async function withPgDump(bin: string, env: NodeJS.ProcessEnv, url: string): Promise<Dump | undefined> {
  try {
    const { stdout } = await execute(path.join(bin, 'pg_dump'), ['--no-privileges', url], { env, maxBuffer: 1 << 26 });
    return {
      async restore(into) {
        const psql = execute(path.join(bin, 'psql'), ['-Xq1', '-v', 'ON_ERROR_STOP=1', '-f', '-', into], { env });
        // If psql stops reading, its exit status says why.
        psql.child.stdin!.on('error', () => undefined).end(stdout);
        await psql;
      },
    };
  } catch (error) {
    if (/^pg_dump: .*ERROR: /m.test((error as { stderr?: string }).stderr ?? '')) return undefined;
    throw error;
  }
}

const LIST_TABLES = `
  SELECT format('%I.%I', nspname, relname) AS name FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
  WHERE relkind = 'r' AND c.oid >= 16384 ORDER BY 1`;

const DESCRIBE_TABLES = `
  SELECT quote_ident(nspname) AS schema, format('%I.%I', nspname, relname) AS name,
         string_agg(quote_ident(attname), ', ' ORDER BY attnum) AS columns,
         string_agg(concat_ws(' ', quote_ident(attname), format_type(atttypid, atttypmod),
                              CASE WHEN atthasdef THEN 'DEFAULT' END, pg_get_expr(adbin, adrelid)),
                    ', ' ORDER BY attnum) AS definition
  FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace JOIN pg_attribute ON attrelid = c.oid
  LEFT JOIN pg_attrdef ON (adrelid, adnum) = (attrelid, attnum)
  WHERE relkind = 'r' AND c.oid >= 16384 AND attnum > 0 AND NOT attisdropped GROUP BY 1, 2 ORDER BY 2`;

type DumpedTable = Record<'schema' | 'name' | 'columns' | 'definition', string> & { rows?: Buffer };

/** As pg_dump does: a snapshot, locks by name, the catalog, and COPY by name. It keeps only columns, defaults and rows. */
async function readTables(client: pg.Client): Promise<DumpedTable[]> {
  await client.query('BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY');
  for (const { name } of (await client.query<{ name: string }>(LIST_TABLES)).rows)
    await client.query(`LOCK TABLE ${name} IN ACCESS SHARE MODE`);
  const { rows: tables } = await client.query<DumpedTable>(DESCRIBE_TABLES);
  for (const table of tables)
    table.rows = await buffer(client.query(copyTo(`COPY ${table.name} (${table.columns}) TO STDOUT`)));
  return tables;
}

async function loadTables(client: pg.Client, tables: DumpedTable[]): Promise<void> {
  for (const { schema, name, definition, rows } of tables) {
    await client.query(`CREATE SCHEMA IF NOT EXISTS ${schema}; CREATE TABLE ${name} (${definition})`);
    await pipeline([rows], client.query(copyFrom(`COPY ${name} FROM STDIN`)));
  }
}

async function withStandIn(url: string): Promise<Dump | undefined> {
  try {
    const tables = await withClient(url, readTables);
    return { restore: (into) => withClient(into, (client) => loadTables(client, tables)) };
  } catch (error) {
    if (error instanceof pg.DatabaseError) return undefined;
    throw error;
  }
}

/** Undefined if the server made the dump fail aloud. The embedded server comes without pg_dump. */
export function takeDump({ equipment: { bin }, env }: Lab, url: string): Promise<Dump | undefined> {
  return bin === undefined ? withStandIn(url) : withPgDump(bin, env, url);
}
