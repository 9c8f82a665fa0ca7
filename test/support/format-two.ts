// Writes what the second release stored, which this one only reads. docs/format.md has the layout.
import { createCipheriv, createHash, createHmac, randomBytes } from 'node:crypto';
import { cmac } from '@noble/ciphers/aes.js';
import { encrypt, type EncryptOptions } from '../../src/index.js';
import { CipherTasks } from '../../src/core/format/cipher/cipher-tasks.js';
import { addSums, sumOfTags } from '../../src/core/format/cipher/multiset-sum.js';
import { deriveKey, RunKeys } from '../../src/core/format/cipher/run-keys.js';
import { closeEnvelope } from '../../src/core/format/manifest/envelope.js';
import type { OpenedManifest } from '../../src/core/format/manifest/manifest.js';
import { packSealed } from '../../src/core/format/manifest/sealing.js';
import { viewOf } from '../../src/core/rows/bytes.js';
import { NumberSet } from '../../src/core/rows/number-set.js';
import { cellAt } from '../../src/core/rows/row-batch.js';
import { BINARY_HEADER, BINARY_TRAILER, binaryRows } from '../../src/db/postgres/copy/binary.js';
import { binaryLayoutOf } from '../../src/db/provider/stored-rows.js';
import { collect } from './batches.js';
import { Db } from './database.js';
import { keyIn, openedOf, putSealed } from './manifests.js';

const integer = (value: number, bytes: number) =>
  Buffer.from(
    BigInt.asUintN(8 * bytes, BigInt(value))
      .toString(16)
      .padStart(2 * bytes, '0'),
    'hex',
  );
const binaryRow = (fields: Buffer[]) =>
  Buffer.concat([integer(fields.length, 2), ...fields.flatMap((bytes) => [integer(bytes.length, 4), bytes])]);

/** A row's cells and seal. Cells that were equal get the same nonce, and so stay equal. */
async function inFormatTwo({ manifest, dataKey }: OpenedManifest, cells: Buffer[], number: number, seal: Buffer) {
  const bytes = [BINARY_HEADER, binaryRow([...cells, integer(number, 8), seal]), BINARY_TRAILER];
  const [fields] = await collect(binaryRows(bytes, binaryLayoutOf(manifest.target, manifest)));
  const opened = new CipherTasks({ dataKey, rows: manifest }).open(fields);
  if ('problem' in opened) throw new Error(opened.problem);
  const { values, marks } = opened;
  const under = (purpose: string, nonce: Buffer, plain: Buffer) => {
    const cipher = createCipheriv('aes-256-ctr', deriveKey(dataKey, purpose), Buffer.concat([nonce], 16));
    return Buffer.concat([nonce, cipher.update(plain)]);
  };
  const encrypted = cells.map((cell, column) => {
    const { constant } = manifest.columns[column];
    const nonce = constant ? Buffer.from(constant.nonce, 'hex') : createHash('sha256').update(cell).digest();
    const isFake = values.ends[column] < values.starts[column];
    const plain = isFake ? [Buffer.of(0)] : [cellAt(values, 0, column), Buffer.of(0x80)];
    return under(`column ${column}`, nonce.subarray(0, 12), Buffer.concat(plain, cell.length));
  });
  const mark = under('mark', randomBytes(12), integer(marks[0], 4));
  const row = binaryRow([...encrypted, integer(number, 8), Buffer.concat([mark], 32)]);
  const tag = cmac(row.subarray(0, -16), deriveKey(dataKey, 'seal'));
  return { encrypted, seal: Buffer.concat([mark, tag]), tag };
}

function sealInFormatTwo({ manifest, dataKey }: OpenedManifest, keyFile: string) {
  const [key, { runId, target }] = [keyIn(keyFile), manifest];
  const context = JSON.stringify(['f2-pg 2', target.schema, target.name, runId]);
  const bodyKey = createHmac('sha256', key.subkey('manifest 2')).update(dataKey).digest();
  const wrappedKey = closeEnvelope(key.subkey('wrap 2'), dataKey, context);
  const body = closeEnvelope(bodyKey, Buffer.from(JSON.stringify(manifest)), context);
  return { format: 2, runId, keyId: key.id, wrappedKey, body };
}

/** Rewrites a stored table that has no tail, pack, bound or index. Rows that a delta deleted, and that were put back, are too. */
export async function turnIntoFormatTwo(
  { owner, provider }: Record<'owner' | 'provider', Db>,
  table: string,
  keyFile: string,
) {
  const stored = await openedOf(provider, table, keyFile);
  const { manifest, dataKey } = stored;
  const names = manifest.columns.map(({ name }) => name);
  const departed = new NumberSet(manifest.rows.nextNumber, manifest.departed);
  const { completeness } = new RunKeys(dataKey);
  const update = `UPDATE f2_encrypted.${table} SET (${names}, _f2_seal) = (${names.map((_, at) => `$${at + 3}`)}, $2) WHERE _f2_row = $1`;
  let sealSum = 0n;
  await provider.run('BEGIN');
  for (const row of await provider.rows(`TABLE f2_encrypted.${table}`)) {
    const [cells, number] = [names.map((name) => row[name]), Number(row._f2_row)];
    const { encrypted, seal, tag } = await inFormatTwo(stored, cells, number, row._f2_seal);
    if (!departed.has(number)) sealSum = addSums(sealSum, sumOfTags(completeness, viewOf(tag)));
    await provider.run(update, [number, seal, ...encrypted]);
  }
  const older = {
    ...manifest,
    format: undefined,
    generation: undefined,
    baseRunId: undefined,
    sealSum: sealSum.toString(16),
  };
  const sealed = sealInFormatTwo({ manifest: older, dataKey }, keyFile);
  await putSealed(provider, table, sealed);
  await provider.run(`UPDATE f2_encrypted.${table} SET _f2_manifest = $1 WHERE _f2_manifest IS NOT NULL`, [
    packSealed(sealed),
  ]);
  // A store of that time has no root.
  await provider.run(`DELETE FROM f2_encrypted._f2_manifest WHERE table_name ~ '^_f2_(root|kept):'; COMMIT`);
  if (await owner.has('f2._roots')) await owner.run('DELETE FROM f2._roots');
}

export async function encryptInFormatTwo(
  options: EncryptOptions & Record<'table' | 'source' | 'target' | 'keyFile', string>,
) {
  await encrypt(options);
  const [owner, provider] = [await Db.connect(options.source), await Db.connect(options.target)];
  await turnIntoFormatTwo({ owner, provider }, options.table, options.keyFile);
}
