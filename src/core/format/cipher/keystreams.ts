import { viewOf, wordsOf } from '../../rows/bytes.js';
import { countUpTo, IntList } from '../../rows/int-list.js';
import { type Address, inWorkspace, Workspace } from '../../rows/workspace.js';
import type { BlockCipher } from './aes.js';
import type { RunKeys } from './run-keys.js';
import { cellNonceBytes, NONCE_BYTES, pieceBytes, type RowFormat, secretBytes } from './stored-row.js';

/** Where each nonce's keystream begins, with a new block, and where the last one ends. */
function streamStarts(widths: Int32Array): Int32Array {
  const starts = new Int32Array(widths.length + 1);
  for (let span = 0; span < widths.length; span++) starts[span + 1] = starts[span]! + ((widths[span]! + 15) & -16);
  return starts;
}

/** AES-256-CTR's keystreams, of `widths` bytes, for the nonces that lie at `starts` from `nonces`. */
export function keystreams(
  space: Workspace,
  aes: BlockCipher,
  nonces: Address,
  starts: Int32Array,
  widths: Int32Array,
): Address {
  const size = streamStarts(widths).at(-1)!;
  const blocks = space.reserve(size);
  space.kernels.layCounters(nonces, space.put(starts), space.put(widths), starts.length, blocks);
  space.write(blocks, aes(space.peek(blocks, size)));
  return blocks;
}

/** The `Format` and the `Column`s of kernels/cells.ts. `wanted` are the columns to decrypt, unless it is all. */
export function describeRows(space: Workspace, rows: RowFormat, keys: RunKeys, wanted?: number[]): Address {
  const { columns, tailWidth = 0 } = rows;
  const isWanted = (column: number): boolean => wanted?.includes(column) ?? true;
  const lastInTail = columns.findLastIndex(({ tailed }, column) => tailed && isWanted(column));
  const described = columns.flatMap(({ constant, padding, tailed = false }, column) => {
    const nonce = constant && space.put(Buffer.from(constant.nonce, 'hex'));
    const stream =
      nonce && keystreams(space, keys.column(column), nonce, Int32Array.of(0), Int32Array.of(padding.at(-1)!.width));
    // A value's place in the tail follows from those before it.
    const isOpened = isWanted(column) || (tailed && column < lastInTail);
    const until = wordsOf(Float64Array.of(constant ? (constant.until ?? Infinity) : -Infinity));
    return [stream ?? 0, +tailed, +isOpened, +isWanted(column), until[0]!, until[1]!];
  });
  return space.put(Int32Array.of(columns.length, cellNonceBytes(rows), secretBytes(rows), tailWidth, ...described));
}

/** The keystreams of a batch of rows. A row's runs on from part to part: each cell is one, and the seal's secrets the last. */
export class RowKeystreams {
  address: Address = 0;
  /** By row: where its keystream begins. */
  readonly starts: Int32Array;

  /** `widthOf` gives the bytes of a row's part, and `rowWidths` those of all its parts. */
  constructor(
    private readonly space: Workspace,
    private readonly keys: RunKeys,
    private readonly partCount: number,
    readonly rowWidths: Int32Array,
    private readonly widthOf: (row: number, part: number) => number,
  ) {
    this.starts = streamStarts(rowWidths);
  }

  /** Format 3: each row has one nonce. `starts` are by row. */
  startByRow(nonces: Address, starts: Int32Array): void {
    this.address = keystreams(this.space, this.keys.row, nonces, starts, this.rowWidths);
  }

  /** Formats 1 and 2: each part has a nonce. `starts` are by row and part. */
  startByPart(nonces: Address, starts: Int32Array): void {
    this.address = this.space.reserve(this.starts.at(-1)!);
    this.overlay(nonces, countUpTo(this.rowWidths.length), starts);
  }

  /**
   * Gives the cells of pieces their piece's keystream. Each row has a record of `stride` bytes, from `records` on.
   * Returns the rows that are in a piece.
   */
  joinPieces(records: Address, stride: number): Int32Array {
    const { partCount, rowWidths } = this;
    const pieces = viewOf(this.space.peek(records, stride * rowWidths.length));
    const maskBytes = pieceBytes(partCount - 1) - NONCE_BYTES;
    const [rows, starts] = [new IntList(), new IntList()];
    for (let row = 0, at = 0; row < rowWidths.length; row++, at += stride) {
      let any = 0;
      for (let byte = 0; byte < maskBytes; byte += 4) any |= pieces.getInt32(at + NONCE_BYTES + byte);
      if (any === 0) continue;
      rows.push(row);
      for (let column = 0; column < partCount - 1; column++) starts.push(isInPiece(pieces, at, column) ? at : -1);
      starts.push(-1);
    }
    if (rows.length > 0) this.overlay(records, rows.toArray(), starts.toArray());
    return rows.toArray();
  }

  /** Puts keystreams under their columns' keys in place of some parts'. `nonceStarts` are by those rows and part, or -1. */
  private overlay(nonces: Address, rows: Int32Array, nonceStarts: Int32Array): void {
    const { space, partCount, keys } = this;
    const next = rows.map((row) => this.starts[row]!);
    const [starts, widths, places] = [rows.slice(), rows.slice(), rows.slice()];
    for (let part = 0; part < partCount; part++) {
      let count = 0;
      for (let at = 0; at < rows.length; at++) {
        places[count] = next[at]!;
        next[at]! += widths[count] = this.widthOf(rows[at]!, part);
        if ((starts[count] = nonceStarts[at * partCount + part]!) >= 0) count++;
      }
      if (count === 0) continue;
      const aes = part + 1 < partCount ? keys.column(part) : keys.mark;
      const lengths = widths.subarray(0, count);
      inWorkspace(() => {
        const own = keystreams(space, aes, nonces, starts.subarray(0, count), lengths);
        space.kernels.copySpans(
          own,
          space.put(streamStarts(lengths)),
          space.put(lengths),
          count,
          this.address,
          space.put(places),
        );
      });
    }
  }
}

/** Whether the piece whose record begins at `at` takes in a column. */
export function isInPiece(pieces: DataView, at: number, column: number): boolean {
  return (pieces.getUint8(at + NONCE_BYTES + (column >> 3)) & (1 << (column & 7))) !== 0;
}
