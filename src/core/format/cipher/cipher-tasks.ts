// The cipher's work on one batch. It takes and gives plain data, so that it can run in a worker thread.
import { type OpenedRows, openRows } from './open-rows.js';
import { cellsOf, parseCells, unpacking } from './packed-cells.js';
import { RunKeys } from './run-keys.js';
import { type SealedRows, sealRows } from './seal-rows.js';
import type { RowFormat, SealingChoices } from './stored-row.js';
import { F2Error } from '../../errors.js';
import { viewOf } from '../../rows/bytes.js';
import type { RowBatch } from '../../rows/row-batch.js';
import type { Lines } from '../../rows/spill/spool.js';

export interface CipherSetup {
  dataKey: Uint8Array;
  rows: RowFormat;
  /** The columns to decrypt, rising, unless it is all. Rows then have no digests. */
  wanted?: number[];
}

/** It holds no more of the manifest than a worker thread needs. */
export function cipherSetup(dataKey: Uint8Array, { format, columns, tailWidth }: RowFormat): CipherSetup {
  return { dataKey, rows: { format, columns, tailWidth } };
}

export interface SealTask {
  /** The rows in canonical text. A fake cell is empty. */
  lines: Uint8Array;
  choices: SealingChoices;
}

export interface DecryptedRows extends OpenedRows {
  /** The real rows in canonical text, in order. */
  text: Lines;
  /** Their keyed digests, end to end. */
  digests: DataView;
}

/** Where the real rows' lines lie. */
function realLines({ marks, values }: OpenedRows): Lines {
  const { rowCount, columnCount, view } = values;
  const [starts, ends] = [new Int32Array(rowCount), new Int32Array(rowCount)];
  let real = 0;
  for (let row = 0; row < rowCount; row++) {
    if (marks[row]! < 0) continue;
    starts[real] = values.starts[row * columnCount]!;
    ends[real++] = values.ends[(row + 1) * columnCount - 1]!;
  }
  return { view, starts: starts.subarray(0, real), ends: ends.subarray(0, real) };
}

export class CipherTasks {
  private readonly keys: RunKeys;
  /** With one column for each cell. */
  private readonly cells: RowFormat;
  private readonly wanted?: ReturnType<typeof unpacking>;

  constructor(private readonly setup: CipherSetup) {
    const { dataKey, rows, wanted } = setup;
    this.keys = new RunKeys(dataKey);
    this.cells = { ...rows, columns: cellsOf(rows.columns) };
    this.wanted = wanted && unpacking(rows.columns, wanted);
  }

  seal({ lines, choices }: SealTask): SealedRows {
    return sealRows(parseCells(lines, this.setup.rows.columns), choices, this.cells, this.keys);
  }

  /** A failure is returned, since an error loses its class on the way out of a thread. */
  open(fields: RowBatch): DecryptedRows | { problem: string } {
    let opened: OpenedRows;
    try {
      opened = openRows(fields, this.cells, this.keys, this.wanted?.cells);
    } catch (error) {
      if (error instanceof F2Error) return { problem: error.problem };
      throw error;
    }
    const text = realLines(opened);
    if (this.wanted) return { ...opened, text: this.wanted.cut(text), digests: viewOf(Buffer.alloc(0)) };
    return { ...opened, text, digests: this.keys.spanDigests(text.view, text.starts, text.ends) };
  }
}
