import { fatal } from './errors.js';

// The fields of the protocol's messages: https://www.postgresql.org/docs/current/protocol-message-formats.html
// A name is kept as latin1, which gives its bytes back whatever the client's encoding is.

export function int16(value: number): Buffer {
  const bytes = Buffer.alloc(2);
  bytes.writeUInt16BE(value);
  return bytes;
}

export function int32(value: number): Buffer {
  const bytes = Buffer.alloc(4);
  bytes.writeInt32BE(value | 0);
  return bytes;
}

export const cString = (text: string, encoding: BufferEncoding = 'latin1'): Buffer =>
  Buffer.from(`${text}\0`, encoding);

export function message(type: string, ...fields: Buffer[]): Buffer {
  const length = fields.reduce((sum, field) => sum + field.length, 4);
  return Buffer.concat([Buffer.from(type), int32(length), ...fields]);
}

export const typeOf = (whole: Buffer): string => String.fromCharCode(whole[0]!);

/** An ErrorResponse. */
export const errorMessage = (fields: Record<string, string>): Buffer =>
  message('E', ...Object.entries(fields).map(([code, value]) => cString(code + value)), Buffer.of(0));

/** A NoticeResponse. */
export const warningMessage = (text: string, encoding: BufferEncoding): Buffer =>
  message('N', ...['SWARNING', 'VWARNING', 'C01000', `M${text}`, ''].map((field) => cString(field, encoding)));

/** Reads a message's fields in order. */
export class Fields {
  /** By default it begins after the type and the length. */
  constructor(
    private readonly whole: Buffer,
    public at = 5,
  ) {}

  bytes(count: number): Buffer {
    if (count < 0 || this.at + count > this.whole.length) throw fatal('08P01', 'invalid message format');
    return this.whole.subarray(this.at, (this.at += count));
  }

  int16(): number {
    return this.bytes(2).readUInt16BE();
  }

  int32(): number {
    return this.bytes(4).readInt32BE();
  }

  string(encoding: BufferEncoding = 'latin1'): string {
    const bytes = this.bytes(this.whole.indexOf(0, this.at) - this.at);
    this.at++;
    return bytes.toString(encoding);
  }

  /** A count, and so many items. */
  list<Item>(item: () => Item): Item[] {
    return Array.from({ length: this.int16() }, item);
  }

  /** A length, and so many bytes. */
  value(): Buffer | null {
    const length = this.int32();
    return length === -1 ? null : this.bytes(length);
  }
}

export function fieldsOfError(whole: Buffer): Record<string, string> {
  const fields = new Fields(whole);
  const found: Record<string, string> = {};
  for (let field; (field = fields.string()) !== '';) found[field[0]!] = field.slice(1);
  return found;
}

/** Of a RowDescription. */
export function columnsOf(whole: Buffer): { name: string; dataTypeID: number; dataTypeModifier: number }[] {
  const fields = new Fields(whole);
  return fields.list(() => {
    const [name, rest] = [fields.string(), fields.bytes(18)];
    return { name, dataTypeID: rest.readUInt32BE(6), dataTypeModifier: rest.readInt32BE(12) };
  });
}
