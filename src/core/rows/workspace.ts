// The memory of the WebAssembly kernels, whose source is in kernels/. Work copies its arrays in, and its results out.
import { readFileSync } from 'node:fs';
import { endianness } from 'node:os';
import { packageFile } from '../package-file.js';
import { refused } from '../errors.js';
import { bufferOf, wordsOf } from './bytes.js';

/** A place in the workspace. */
export type Address = number;

type Kernel = (...values: number[]) => number;
type Kernels = Record<
  | 'advanceCmac'
  | 'copySpans'
  | 'countLines'
  | 'decryptRows'
  | 'encryptRows'
  | 'hashColumn'
  | 'layCounters'
  | 'measureColumn'
  | 'mixHashes'
  | 'openSecrets'
  | 'splitLines',
  Kernel
>;

/** Node's types leave it out. */
declare const WebAssembly: {
  Module: new (bytes: Uint8Array) => object;
  Instance: new (module: object) => { exports: Kernels & { memory: Memory } };
};
interface Memory {
  buffer: ArrayBuffer;
  grow(pages: number): number;
}

const PAGE_BYTES = 2 ** 16;
/** A kernel may go this far past the end of an array. It also keeps the address 0 free to mean none. */
const SPARE_BYTES = 16;
/** The memory cannot shrink, so one that a large bucket has swollen is let go. */
const MOST_KEPT_BYTES = 2 ** 26;

/** Only a long row makes a batch this large. It is worked on where it lies, since the workspace would hold copies of it. */
export function isLongBatch(byteCount: number): boolean {
  return byteCount > 2 ** 23;
}

let compiled: object | undefined;

function instantiate(): Kernels & { memory: Memory } {
  // The kernels would misread every array of integers.
  if (endianness() !== 'LE')
    throw refused(
      'UNSUPPORTED_MACHINE',
      'This processor is big-endian.',
      'Run f2-pg on another machine, such as an x86 or Arm one.',
    );
  // The same path leads there from src/, from dist/ and from the command line's bundle.
  compiled ??= new WebAssembly.Module(readFileSync(packageFile('dist/kernels.wasm')));
  return new WebAssembly.Instance(compiled).exports;
}

export class Workspace {
  readonly kernels = instantiate();
  /** Everything from here on is free. */
  top: Address = SPARE_BYTES;
  private all = new Uint8Array(this.kernels.memory.buffer);

  /** The room holds whatever earlier work left there. */
  reserve(byteCount: number): Address {
    const address = this.top;
    this.top += 16 * Math.ceil(byteCount / 16) + SPARE_BYTES;
    if (this.top > this.all.length) {
      const { memory } = this.kernels;
      memory.grow(Math.ceil((this.top - this.all.length) / PAGE_BYTES) + 16);
      this.all = new Uint8Array(memory.buffer);
    }
    return address;
  }

  get byteLength(): number {
    return this.all.length;
  }

  put(array: ArrayBufferView): Address {
    const address = this.reserve(array.byteLength);
    this.write(address, array);
    return address;
  }

  write(address: Address, array: ArrayBufferView): void {
    this.all.set(array instanceof Uint8Array ? array : bufferOf(array), address);
  }

  /** It is valid only until the next `reserve` or `put`. */
  peek(address: Address, byteCount: number): Uint8Array {
    return this.all.subarray(address, address + byteCount);
  }

  take(address: Address, byteCount: number): Uint8Array {
    return this.all.slice(address, address + byteCount);
  }

  takeInts(address: Address, count: number): Int32Array {
    return wordsOf(this.take(address, 4 * count));
  }

  /** The starts of `count` spans, which their ends follow. */
  takeSpans(address: Address, count: number): { starts: Int32Array; ends: Int32Array } {
    const bounds = this.takeInts(address, 2 * count);
    return { starts: bounds.subarray(0, count), ends: bounds.subarray(count) };
  }
}

let current: Workspace | undefined;

/** `work` must not be asynchronous: what it reserves is free again when it returns. */
export function inWorkspace<T>(work: (space: Workspace) => T): T {
  const space = (current ??= new Workspace());
  const { top } = space;
  try {
    return work(space);
  } finally {
    space.top = top;
    if (top === SPARE_BYTES && space.byteLength > MOST_KEPT_BYTES) current = undefined;
  }
}
