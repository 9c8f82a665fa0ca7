import { hkdfSync } from 'node:crypto';
import { type RowBatch, rowSpans } from '../../rows/row-batch.js';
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
  /** For the keystream of a whole row. */
  readonly row: BlockCipher;
  /** For the mark in formats 1 and 2. */
  readonly mark: BlockCipher;
  private readonly digest: Cmac;
  private readonly columns: (BlockCipher | undefined)[] = [];
  private readonly subkeys = new Map<string, Buffer>();

  constructor(private readonly dataKey: Uint8Array) {
    this.seal = new Cmac(deriveKey(dataKey, 'seal'));
    this.completeness = blockCipher(deriveKey(dataKey, 'completeness'));
    this.row = blockCipher(this.subkey('row'));
    this.mark = blockCipher(deriveKey(dataKey, 'mark'));
    this.digest = new Cmac(deriveKey(dataKey, 'digest'));
  }

  subkey(purpose: 'row' | `column ${number}`): Buffer {
    const key = this.subkeys.get(purpose) ?? deriveKey(this.dataKey, purpose);
    this.subkeys.set(purpose, key);
    return key;
  }

  /** For a column's cells that have a nonce other than their row's. */
  column(index: number): BlockCipher {
    return (this.columns[index] ??= blockCipher(this.subkey(`column ${index}`)));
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
