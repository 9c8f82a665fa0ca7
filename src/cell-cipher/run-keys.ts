import { hkdfSync } from 'node:crypto';
import { type RowBatch, rowSpans } from '../rows/row-batch.js';
import { blockCipher, type BlockCipher } from './aes.js';
import { Cmac } from './cmac.js';

export const KEY_BYTES = 32;

export function deriveKey(key: Uint8Array, purpose: string): Buffer {
  return Buffer.from(hkdfSync('sha256', key, '', `f2-pg 1 ${purpose}`, KEY_BYTES));
}

/** The subkeys of a data key, one for each column and purpose. */
export class RunKeys {
  readonly seal: Cmac;
  readonly completeness: BlockCipher;
  /** For each column, then for the mark in the seal. */
  readonly cells: BlockCipher[];
  private readonly digest: Cmac;

  constructor(dataKey: Uint8Array, columnCount: number) {
    this.seal = new Cmac(deriveKey(dataKey, 'seal'));
    this.completeness = blockCipher(deriveKey(dataKey, 'completeness'));
    this.digest = new Cmac(deriveKey(dataKey, 'digest'));
    const purposes = [...Array.from({ length: columnCount }, (_, column) => `column ${column}`), 'mark'];
    this.cells = purposes.map((purpose) => blockCipher(deriveKey(dataKey, purpose)));
  }

  /** A keyed digest of each plaintext row's text, end to end. */
  digests(batch: RowBatch): DataView {
    const { starts, ends } = rowSpans(batch);
    return this.spanDigests(batch.view, starts, ends);
  }

  spanDigests(view: DataView, starts: Int32Array, ends: Int32Array): DataView {
    return this.digest.tags(view, starts, ends);
  }
}
