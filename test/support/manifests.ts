import { deriveKey } from '../../src/core/format/cipher/run-keys.js';
import { closeEnvelope } from '../../src/core/format/manifest/envelope.js';
import { type OpenedManifest, openManifest } from '../../src/core/format/manifest/manifest.js';
import { MasterKey } from '../../src/core/format/manifest/master-key.js';
import type { SealedManifest } from '../../src/core/format/manifest/sealing.js';
import { readTextFile } from '../../src/core/text-file.js';
import type { Db } from './database.js';

const STORE = 'f2_encrypted._f2_manifest';

export const keyIn = (file: string) => MasterKey.parse(readTextFile(file, 'key'), 'the test');

export async function sealedOf(provider: Db, table: string): Promise<SealedManifest> {
  const columns = 'format, run_id AS "runId", key_id AS "keyId", wrapped_key AS "wrappedKey", body';
  return (await provider.rows(`SELECT ${columns} FROM ${STORE} WHERE table_name = $1`, [table]))[0];
}

export async function openedOf(provider: Db, name: string, keyFile: string) {
  return openManifest(await sealedOf(provider, name), { schema: 'f2_encrypted', name }, keyIn(keyFile), name);
}

export function putSealed(provider: Db, table: string, { format, runId, keyId, wrappedKey, body }: SealedManifest) {
  const update = `UPDATE ${STORE} SET (format, run_id, key_id, wrapped_key, body) = ($2, $3, $4, $5, $6) WHERE table_name = $1`;
  return provider.run(update, [table, format, runId, keyId, wrappedKey, body]);
}

/** A format-1 body needs the data key alone. */
export function formatOneBody({ manifest, dataKey }: OpenedManifest) {
  const context = `f2-pg manifest 1 ${manifest.runId}`;
  return closeEnvelope(deriveKey(dataKey, 'manifest'), Buffer.from(JSON.stringify(manifest)), context);
}

/** Turns a table in format 2 into what the first release would have stored for the same source. */
export async function turnIntoFormatOne(provider: Db, table: string, keyFile: string) {
  const { manifest, dataKey } = await openedOf(provider, table, keyFile);
  const key = keyIn(keyFile);
  await putSealed(provider, table, {
    format: 1,
    runId: manifest.runId,
    keyId: key.id,
    wrappedKey: closeEnvelope(key.subkey('wrap'), dataKey, 'data key'),
    body: formatOneBody({ manifest: { ...manifest, departed: undefined }, dataKey }),
  });
  await provider.run(`ALTER TABLE f2_encrypted.${table} DROP _f2_manifest, REPLICA IDENTITY DEFAULT`);
}
