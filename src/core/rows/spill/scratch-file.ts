import { createCipheriv, createDecipheriv, randomBytes } from 'node:crypto';
import { closeSync, openSync, readSync, unlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import path from 'node:path';
import { codeOf, type F2Error, messageOf, refused } from '../../errors.js';
import { windowsOf } from '../bytes.js';

export interface Extent {
  offset: number;
  length: number;
  tag: Buffer;
}

function scratchFailed(error: unknown): F2Error {
  const problem = `The scratch file in ${tmpdir()} failed (${codeOf(error) ?? messageOf(error)}).`;
  return refused('SCRATCH_FAILED', problem, 'Point TMPDIR at a writable folder with room for the table.');
}

/** The offset never repeats, so it can be the nonce. */
function nonceAt(offset: number): Buffer {
  const nonce = Buffer.alloc(12);
  nonce.writeUIntBE(offset, 6, 6);
  return nonce;
}

const reused = Buffer.allocUnsafeSlow(2 ** 18);

/** An append-only file that has no name, and is encrypted under a key that only this process ever holds. */
export class ScratchFile {
  private readonly key = randomBytes(32);
  private readonly descriptor: number;
  private size = 0;

  constructor() {
    const file = path.join(tmpdir(), `f2-pg-${randomBytes(12).toString('hex')}`);
    try {
      this.descriptor = openSync(file, 'ax+', 0o600);
      unlinkSync(file);
    } catch (error) {
      throw scratchFailed(error);
    }
  }

  append(bytes: Uint8Array): Extent {
    const offset = this.size;
    const cipher = createCipheriv('aes-256-gcm', this.key, nonceAt(offset));
    try {
      for (const window of windowsOf(bytes)) writeFileSync(this.descriptor, cipher.update(window));
    } catch (error) {
      throw scratchFailed(error);
    }
    cipher.final();
    this.size += bytes.length;
    return { offset, length: bytes.length, tag: cipher.getAuthTag() };
  }

  read({ offset, length, tag }: Extent): Buffer {
    const isShort = length <= reused.length;
    let bytes = isShort ? reused.subarray(0, length) : Buffer.allocUnsafeSlow(length);
    const decipher = createDecipheriv('aes-256-gcm', this.key, nonceAt(offset)).setAuthTag(tag);
    try {
      readSync(this.descriptor, bytes, 0, length, offset);
      if (isShort) bytes = decipher.update(bytes);
      else for (const window of windowsOf(bytes)) window.set(decipher.update(window));
      decipher.final();
      return bytes;
    } catch (error) {
      throw scratchFailed(error);
    }
  }

  close(): void {
    closeSync(this.descriptor);
    this.key.fill(0);
  }
}
