import { createHash, randomBytes } from 'node:crypto';
import { meanWidth, type PaddingMode } from '../../core/format/cipher/padding.js';
import { NONCE_BYTES, rowBytes } from '../../core/format/cipher/stored-row.js';
import { canRestoreSequence } from '../../db/ddl/plain-table.js';
import { refused } from '../../core/errors.js';
import { formatBytes, formatCount, LIMITS, listSome } from '../../core/limits.js';
import { ROW_FORMAT, type StoredColumn, type StoredLayout } from '../../core/format/manifest/layout-schema.js';
import type { Job } from '../../db/job/job.js';
import { namedCells, packedNames, withPacks } from '../../db/provider/stored-cells.js';
import type { OpenTable } from '../../db/source/open-table.js';
import type { Scan } from './scan.js';

/** How each column is padded and restored, and which have one ciphertext. */
export function storedColumns(table: OpenTable, scan: Scan, mode: PaddingMode): StoredColumn[] {
  const { profiled, sequences } = table;
  const columns = withPacks(table).map((column, index): StoredColumn => {
    const { name, type, collation, generated, packed, notNull: declared } = column;
    const { lengths, hasNull, constant } = scan.columns[index]!;
    // A foreign table or an inheritance child can hold NULL where the column says that it cannot.
    const notNull = declared && !hasNull;
    return {
      name,
      type,
      collation: collation ?? undefined,
      notNull,
      generated,
      sequence: canRestoreSequence({ type, notNull }) ? sequences.get(name) : undefined,
      padding: packed ? [{ width: 0, cells: 0 }] : lengths.classes(mode),
      packed,
      constant:
        constant && profiled.includes(index)
          ? {
              nonce: randomBytes(NONCE_BYTES).toString('hex'),
              value: createHash('sha256').update(constant).digest('hex'),
            }
          : undefined,
    };
  });
  const widest = rowBytes({ format: ROW_FORMAT, columns }, (padding) => padding.at(-1)!.width);
  if (widest > LIMITS.storedRowBytes) {
    const problem = `Padded, a row could pass ${formatBytes(LIMITS.storedRowBytes)}.`;
    throw refused('VALUE_TOO_LARGE', problem, 'Leave some of the largest columns out with --exclude.');
  }
  return columns;
}

export function warnOfPacks(job: Job, columns: StoredColumn[]): void {
  const names = packedNames(columns);
  if (names.length === 0) return;
  job.warn(
    `A stored row has no room for a cell for each of ${formatCount(columns.length)} columns, so ${formatCount(names.length)} are packed together, and their FDs are not shown: ${listSome(names)}. --fd-columns chooses the columns that keep their cells.`,
  );
}

export function storedBytes(layout: StoredLayout, rows: number): number {
  return Math.round(rows * rowBytes(layout, meanWidth));
}

/** The columns whose ciphertexts have more than one length, which tells the provider roughly how long each value is. */
export function lengthLeaks(columns: StoredColumn[]): { column: string; widths: number[] }[] {
  return namedCells(columns).flatMap(({ name, padding }) =>
    padding.length > 1 ? [{ column: name, widths: padding.map(({ width }) => width) }] : [],
  );
}
