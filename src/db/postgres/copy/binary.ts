// COPY's binary format. The reader trusts nothing: it may be given a provider's bytes.
import { viewOf } from '../../../core/rows/bytes.js';
import { IntList } from '../../../core/rows/int-list.js';
import type { RowBatch } from '../../../core/rows/row-batch.js';

/** The signature, no flags and no extension. */
export const BINARY_HEADER = Buffer.from('PGCOPY\n\xff\r\n\0\0\0\0\0\0\0\0\0', 'latin1');
export const BINARY_TRAILER = Buffer.of(0xff, 0xff);

const BATCH_BYTES = 256 * 1024;

export interface BinaryLayout {
  /** By field. */
  maxFieldBytes: readonly number[];
  maxRowBytes: number;
  /** The error for a stream that breaks the format, or, with its index, for a field that is too long. */
  malformed(field?: number): Error;
}

interface Parsed {
  batch: RowBatch;
  /** Where the whole rows end, and how long the input must be for the next one to get any further. */
  consumed: number;
  needed: number;
  ended: boolean;
}

/** `expectedCells` is a guess. */
function parseRows(bytes: Buffer, offset: number, layout: BinaryLayout, expectedCells: number): Parsed {
  const maxFieldBytes = Int32Array.from(layout.maxFieldBytes);
  const { maxRowBytes } = layout;
  const columnCount = maxFieldBytes.length;
  const view = viewOf(bytes);
  const size = bytes.length;
  const [starts, ends] = [new IntList(expectedCells + columnCount), new IntList(expectedCells + columnCount)];
  let rowCount = 0;
  let consumed = offset;
  let at = offset + 2;
  let ended = false;
  for (; at <= size; at += 2) {
    const fields = view.getInt16(consumed);
    if ((ended = fields === -1)) break;
    if (fields !== columnCount) throw layout.malformed();
    const first = starts.reserve(columnCount);
    ends.reserve(columnCount);
    const rowStarts = starts.items;
    const rowEnds = ends.items;
    let field = 0;
    for (; field < columnCount && at + 4 <= size; field++) {
      const length = view.getInt32(at);
      if (length < -1) throw layout.malformed();
      if (length > maxFieldBytes[field]! || at + length - consumed > maxRowBytes) throw layout.malformed(field);
      rowStarts[first + field] = at;
      rowEnds[first + field] = at += 4 + Math.max(0, length);
    }
    if (field < columnCount) at += 4;
    if (at > size) break;
    rowCount++;
    consumed = at;
  }
  const cells = rowCount * columnCount;
  const batch = {
    rowCount,
    columnCount,
    view,
    starts: starts.items.subarray(0, cells),
    ends: ends.items.subarray(0, cells),
  };
  return { batch, consumed: ended ? at : consumed, needed: at, ended };
}

/** Yields whole rows. Each cell's span begins with its 32-bit length, which sets NULL apart from every value. */
export async function* binaryRows(
  chunks: AsyncIterable<Buffer> | Iterable<Buffer>,
  layout: BinaryLayout,
): AsyncGenerator<RowBatch> {
  const state = { held: [] as Buffer[], heldBytes: 0, needed: BATCH_BYTES, started: false, ended: false };
  let expectedCells = 0;
  const parseHeld = (): RowBatch => {
    const bytes = state.held.length === 1 ? state.held[0]! : Buffer.concat(state.held);
    if (!state.started && !bytes.subarray(0, BINARY_HEADER.length).equals(BINARY_HEADER)) throw layout.malformed();
    const { batch, consumed, needed, ended } = parseRows(
      bytes,
      state.started ? 0 : BINARY_HEADER.length,
      layout,
      expectedCells,
    );
    expectedCells = Math.ceil(1.125 * batch.starts.length);
    const rest = bytes.subarray(consumed);
    Object.assign(state, {
      held: rest.length > 0 ? [rest] : [],
      heldBytes: rest.length,
      needed: Math.max(BATCH_BYTES, needed - consumed),
      started: true,
      ended,
    });
    return batch;
  };

  for await (const chunk of chunks) {
    state.held.push(chunk);
    state.heldBytes += chunk.length;
    if (state.ended && state.heldBytes > 0) throw layout.malformed();
    if (state.heldBytes < state.needed) continue;
    const batch = parseHeld();
    if (batch.rowCount > 0) yield batch;
  }
  const last = state.ended ? undefined : parseHeld();
  if (!state.ended || state.heldBytes > 0) throw layout.malformed();
  if (last && last.rowCount > 0) yield last;
}

/** Splits fields that `binaryRows` has already accepted, and that were then laid end to end, into rows. */
export function parseFields(bytes: Buffer, columnCount: number): RowBatch {
  const view = viewOf(bytes);
  const bounds = new IntList(1 + (bytes.length >> 4));
  for (let at = 0; at < bytes.length; at += 4 + Math.max(0, view.getInt32(at))) bounds.push(at);
  bounds.push(bytes.length);
  const [starts, ends] = [bounds.toArray().subarray(0, -1), bounds.toArray().subarray(1)];
  return { rowCount: starts.length / columnCount, columnCount, view, starts, ends };
}
