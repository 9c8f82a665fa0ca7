// The cipher's work on one batch. It takes and gives plain data, so that it can run in a worker thread.
import { type OpenedRows, openRows } from '../cipher/open-rows.js';
import type { LengthClass } from '../cipher/padding.js';
import { RunKeys } from '../cipher/run-keys.js';
import { type SealedRows, sealRows } from '../cipher/seal-rows.js';
import { F2Error } from '../errors.js';
import { appendLine, parseLines } from '../postgres/copy/text.js';
import { ByteList } from '../rows/bytes.js';
import { IntList } from '../rows/int-list.js';
import type { RowBatch } from '../rows/row-batch.js';
import type { SealTask } from './batch-builder.js';

export interface CipherSetup {
  dataKey: Uint8Array;
  /** By column. */
  padding: LengthClass[][];
}

export interface DecryptedRows extends OpenedRows {
  /** The real rows in canonical text, in order: line `i` runs from `starts[i]` up to `starts[i + 1]`. */
  text: { view: DataView; starts: Int32Array };
  /** Their keyed digests, end to end. */
  digests: DataView;
}

export class CipherTasks {
  private readonly keys: RunKeys;

  constructor(private readonly setup: CipherSetup) {
    this.keys = new RunKeys(setup.dataKey, setup.padding.length);
  }

  seal({ lines, choices }: SealTask): SealedRows {
    const { padding } = this.setup;
    return sealRows(parseLines(lines, padding.length), choices, padding, this.keys);
  }

  /** A failure is returned, since an error loses its class on the way out of a thread. */
  open(fields: RowBatch): DecryptedRows | { problem: string } {
    let opened: OpenedRows;
    try {
      opened = openRows(fields, this.keys);
    } catch (error) {
      if (error instanceof F2Error) return { problem: error.problem };
      throw error;
    }
    const columns = [...this.setup.padding.keys()];
    const lines = new ByteList(fields.view.byteLength >> 1);
    const lineStarts = new IntList(fields.rowCount + 1);
    lineStarts.push(0);
    for (let row = 0; row < fields.rowCount; row++) {
      if (opened.marks[row]! < 0) continue;
      appendLine(lines, opened.values, row, columns);
      lineStarts.push(lines.length);
    }
    const starts = lineStarts.toArray();
    const digests = this.keys.spanDigests(
      lines.view,
      starts.subarray(0, -1),
      starts.subarray(1).map((next) => next - 1),
    );
    return { ...opened, text: { view: lines.view, starts }, digests };
  }
}
