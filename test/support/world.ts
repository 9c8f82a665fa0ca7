import { mkdtempSync, rmSync } from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { expect } from 'vitest';
import { keygen } from '../../src/index.js';
import { atEnd, createDatabase, type Db } from './database.js';

export function scratchFolder() {
  const folder = mkdtempSync(path.join(os.tmpdir(), 'f2-test-'));
  atEnd(() => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

export function worldOf(owner: Db, provider: Db) {
  const folder = scratchFolder();
  const { keyFile } = keygen({ keyFile: path.join(folder, 'f2.key') });
  const common = { source: owner.url, target: provider.url, keyFile };
  return {
    owner,
    provider,
    folder,
    keyFile,
    /** The options, and the flags, that every job needs. */
    common,
    flags: ['--source', owner.url, '--target', provider.url, '--key-file', keyFile],
    on: (table: string) => ({ ...common, table }),
  };
}

/** An owner's database, a provider's, and a key. */
export async function createWorld(ownerOptions = '') {
  return worldOf(await createDatabase('owner', ownerOptions), await createDatabase('provider'));
}

export type World = ReturnType<typeof worldOf>;

/** Has a key, an FD from zip to city, a constant, and a MAS with many classes. */
export const peopleSql = (table: string, rows = 200) => `
  CREATE TABLE ${table} AS
  SELECT n AS id, n % 23 AS zip, 'city ' || n % 23 % 7 AS city, 'secret name ' || n % 31 AS name, 'NZ'::text AS country
  FROM generate_series(1, ${rows}) AS n`;

/** Changes whenever anything stored for the table does. */
export function storedState(provider: Db, table: string, schema = 'f2_encrypted') {
  return provider.value(
    `SELECT (SELECT md5(string_agg(t::text, '' ORDER BY _f2_row)) FROM ${schema}.${table} t)
         || (SELECT md5(m::text) FROM ${schema}._f2_manifest m WHERE table_name = $1)`,
    [table],
  );
}

export const refusal = (code: string, message: RegExp) => ({
  code,
  exitCode: 2,
  message: expect.stringMatching(message),
});
