import { tampered } from '../../../core/errors.js';
import { CipherTasks, cipherSetup } from '../../../core/format/cipher/cipher-tasks.js';
import { addSums } from '../../../core/format/cipher/multiset-sum.js';
import { intactRows } from '../../../core/format/cipher/open-rows.js';
import { RunKeys } from '../../../core/format/cipher/run-keys.js';
import { NumberSet } from '../../../core/rows/number-set.js';
import { takeStoredRows } from '../../../db/provider/delta-rows.js';
import { addToFingerprint } from '../../../db/source/fingerprint.js';
import type { Stored } from '../../read/read-stored.js';

/** The stored rows are not those that a difference supposes. */
export class WrongDifference extends Error {}

/**
 * Deletes rows, and authenticates what was deleted. Returns their share of the seals' sum. They must be exactly those
 * rows, and the real ones among them must add up to `realSum`.
 */
export async function removeRows(
  stored: Stored,
  numbers: number[],
  realSum: bigint,
  keepsHistory: boolean,
): Promise<bigint> {
  const { session, table, manifest, dataKey } = stored;
  const keys = new RunKeys(dataKey);
  const cipher = new CipherTasks(cipherSetup(dataKey, manifest));
  const wanted = new NumberSet(manifest.rows.nextNumber);
  for (const number of numbers) wanted.add(number);
  const seen = new NumberSet(manifest.rows.nextNumber);
  const real = { rows: 0, sum: 0n };
  let [deleted, intact, sealSum] = [0, 0, 0n];
  for await (const fields of takeStoredRows(session, table, manifest, numbers, keepsHistory)) {
    deleted += fields.rowCount;
    const opened = cipher.open(intactRows(fields, keys, (number) => wanted.has(number) && seen.add(number)));
    if ('problem' in opened) throw tampered(opened.problem);
    intact += opened.marks.length;
    sealSum = addSums(sealSum, opened.sealSum);
    addToFingerprint(real, opened.digests);
  }
  if (deleted !== numbers.length || intact !== deleted || real.sum !== realSum) throw new WrongDifference();
  return sealSum;
}
