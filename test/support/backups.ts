import type { Db } from './database.js';

/** Copies the provider's store. The result puts it back as it was, and can be called more than once. */
export async function backUp(provider: Db) {
  const tables = await provider.rows(`
    SELECT oid::regclass::text AS name, (
      SELECT string_agg(format('%I %s', attname, format_type(atttypid, atttypmod)), ', ' ORDER BY attnum)
      FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped) AS columns
    FROM pg_class c WHERE relkind = 'r' AND relnamespace = to_regnamespace('f2_encrypted')`);
  for (const table of tables) table.rows = await provider.value(`SELECT json_agg(_t)::text FROM ${table.name} _t`);
  return async () => {
    await provider.run('DROP SCHEMA IF EXISTS f2_encrypted CASCADE; CREATE SCHEMA f2_encrypted');
    for (const { name, columns, rows } of tables) {
      await provider.run(`CREATE TABLE ${name} (${columns})`);
      await provider.run(`INSERT INTO ${name} SELECT * FROM json_populate_recordset(NULL::${name}, $1)`, [rows]);
    }
  };
}
