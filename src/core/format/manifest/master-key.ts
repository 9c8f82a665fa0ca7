import { createHash, randomBytes } from 'node:crypto';
import { deriveKey, KEY_BYTES } from '../cipher/run-keys.js';
import { F2Error } from '../../errors.js';

const PREFIX = 'f2-pg-key-1:';
const ID_BYTES = 8;

function withChecksum(secret: Buffer): string {
  return PREFIX + Buffer.concat([secret, createHash('sha256').update(secret).digest().subarray(0, 4)]).toString('hex');
}

function secretOf(line: string): Buffer | undefined {
  if (/^[0-9a-f]{64}$/i.test(line)) return Buffer.from(line, 'hex');
  if (/^[\w+/-]{43}=?$/.test(line)) return Buffer.from(line, 'base64');
  const secret = Buffer.from(line.slice(PREFIX.length, PREFIX.length + 2 * KEY_BYTES), 'hex');
  return secret.length === KEY_BYTES && withChecksum(secret) === line.toLowerCase() ? secret : undefined;
}

/** The owner's key. It only ever wraps data keys and guards manifests, and it does not show when it is logged or serialized. */
export class MasterKey {
  /** Public: it tells a wrong key from a damaged manifest. */
  readonly id: Buffer;
  readonly #secret: Buffer;

  private constructor(secret: Buffer) {
    this.#secret = secret;
    this.id = deriveKey(secret, 'key id').subarray(0, ID_BYTES);
  }

  static generate(): MasterKey {
    return new MasterKey(randomBytes(KEY_BYTES));
  }

  /** Takes a key file's text, or 32 bytes in hex or base64. `origin` names it in an error. */
  static parse(text: string, origin: string): MasterKey {
    const lines = text.split('\n').map((line) => line.trim());
    const [line = '', ...others] = lines.filter((candidate) => candidate && !candidate.startsWith('#'));
    const secret = others.length === 0 ? secretOf(line) : undefined;
    if (secret) return new MasterKey(secret);
    const problem =
      others.length === 0 && line.startsWith(PREFIX)
        ? `The key from ${origin} fails its checksum: it was cut short or mistyped.`
        : `The text from ${origin} is not one key.`;
    const remedy = `Use a copy of the "${PREFIX}…" line that f2-pg keygen wrote, or 32 bytes in hex or base64.`;
    throw new F2Error('key', 'KEY_INVALID', problem, remedy);
  }

  toFileText(): string {
    const warning = '# Without it, what it encrypted cannot be recovered. Keep a copy, away from the provider.';
    return `# f2-pg master key ${this.id.toString('hex')}\n${warning}\n${withChecksum(this.#secret)}\n`;
  }

  subkey(purpose: string): Buffer {
    return deriveKey(this.#secret, purpose);
  }
}
