/** Quicker than a view. The bytes must start at a multiple of 4, and a view of them must use the machine's byte order. */
export function wordsOf(bytes: ArrayBufferView): Int32Array {
  return new Int32Array(bytes.buffer, bytes.byteOffset, bytes.byteLength >> 2);
}

export function viewOf(bytes: ArrayBufferView): DataView {
  return new DataView(bytes.buffer, bytes.byteOffset, bytes.byteLength);
}

export function bufferOf(bytes: ArrayBufferView): Buffer {
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength);
}

const WINDOW_BYTES = 2 ** 20;

/** A cipher gives a copy of what it is given, so long input goes through it in windows. */
export function* windowsOf<Bytes extends Uint8Array>(bytes: Bytes): Generator<Bytes> {
  for (let at = 0; at < bytes.length; at += WINDOW_BYTES) yield bytes.subarray(at, at + WINDOW_BYTES) as Bytes;
}

const NATIVE_COPY_BYTES = 512;

/**
 * For short spans this is several times faster than `Buffer.copy`, which allocates a view each time. V8 checks a view
 * anew after each write to any view, so here and in other hot loops the reads come before the writes.
 */
export function copyBytes(from: DataView, start: number, end: number, to: DataView, at: number): void {
  if (end - start > NATIVE_COPY_BYTES) {
    bufferOf(from).copy(bufferOf(to), at, start, end);
    return;
  }
  if (end - start < 4) {
    for (; start < end; start++, at++) to.setUint8(at, from.getUint8(start));
    return;
  }
  // The last word may overlap the one before it, which saves copying the odd bytes one by one.
  const last = from.getInt32(end - 4, true);
  const lastAt = at + end - start - 4;
  for (; start + 16 < end; start += 16, at += 16) {
    const first = from.getInt32(start, true);
    const second = from.getInt32(start + 4, true);
    const third = from.getInt32(start + 8, true);
    const fourth = from.getInt32(start + 12, true);
    to.setInt32(at, first, true);
    to.setInt32(at + 4, second, true);
    to.setInt32(at + 8, third, true);
    to.setInt32(at + 12, fourth, true);
  }
  for (; start + 8 < end; start += 8, at += 8) {
    const first = from.getInt32(start, true);
    const second = from.getInt32(start + 4, true);
    to.setInt32(at, first, true);
    to.setInt32(at + 4, second, true);
  }
  if (start + 4 < end) to.setInt32(at, from.getInt32(start, true), true);
  to.setInt32(lastAt, last, true);
}

export function sameBytes(a: DataView, start: number, end: number, b: DataView, at: number): boolean {
  if (end - start < 4) {
    for (; start < end; start++, at++) if (a.getUint8(start) !== b.getUint8(at)) return false;
    return true;
  }
  for (; start + 4 < end; start += 4, at += 4) if (a.getInt32(start, true) !== b.getInt32(at, true)) return false;
  return a.getInt32(end - 4, true) === b.getInt32(at + end - start - 4, true);
}

export function mixHash(hash: number, word: number): number {
  const product = Math.imul(hash ^ word, 0x9e3779b1);
  return Math.imul(product ^ (product >>> 15), 0x85ebca77);
}

/** A quick hash for tables and filters. Nothing relies on it for secrecy or to prove two values equal. */
export function hashBytes(view: DataView, start: number, end: number): number {
  let hash = Math.imul(end - start, 0x27d4eb2f);
  // Two independent lanes, since each multiplication must wait for the one before it.
  let other = 0;
  if (end - start < 4) for (; start < end; start++) other = (other << 8) | view.getUint8(start);
  else {
    // The last two words may overlap each other, and those before them.
    const nextToLast = Math.max(start, end - 8);
    for (; start + 8 < end; start += 8) {
      hash = Math.imul(hash ^ (hash >>> 15) ^ view.getInt32(start, true), 0x9e3779b1);
      other = Math.imul(other ^ (other >>> 13) ^ view.getInt32(start + 4, true), 0xc2b2ae3d);
    }
    hash = Math.imul(hash ^ (hash >>> 15) ^ view.getInt32(nextToLast, true), 0x9e3779b1);
    other = Math.imul(other ^ (other >>> 13) ^ view.getInt32(end - 4, true), 0xc2b2ae3d);
  }
  hash = mixHash(hash ^ (hash >>> 15), other ^ (other >>> 13));
  return hash ^ (hash >>> 16);
}

/** A buffer that grows as it is appended to. */
export class ByteList {
  length = 0;
  view: DataView;
  private all: Uint8Array;
  /** Reading a view's own length is slow. */
  private capacity: number;

  constructor(capacity: number = 256) {
    this.view = viewOf((this.all = Buffer.allocUnsafeSlow(capacity)));
    this.capacity = capacity;
  }

  /** Makes room for `count` more bytes and returns where they go. Read `view` afterwards. */
  reserve(count: number): number {
    const at = this.length;
    if (at + count > this.capacity) {
      const larger = Buffer.allocUnsafeSlow(Math.max(at + count, Math.min(2 * at, 2 ** 32 - 1)));
      larger.set(this.bytes());
      this.view = viewOf((this.all = larger));
      this.capacity = larger.length;
    }
    this.length += count;
    return at;
  }

  append(from: DataView, start: number, end: number): void {
    const at = this.reserve(end - start);
    copyBytes(from, start, end, this.view, at);
  }

  appendBytes(bytes: Uint8Array): void {
    const at = this.reserve(bytes.length);
    this.all.set(bytes, at);
  }

  appendByte(byte: number): void {
    const at = this.reserve(1);
    this.view.setUint8(at, byte);
  }

  appendInt32(value: number): void {
    const at = this.reserve(4);
    this.view.setInt32(at, value);
  }

  bytes(): Buffer {
    return Buffer.from(this.view.buffer, 0, this.length);
  }
}
