import { createHash, randomBytes } from 'node:crypto';
import { meanWidth, type PaddingMode } from '../../core/format/cipher/padding.js';
import { NONCE_BYTES, rowBytes } from '../../core/format/cipher/stored-row.js';
import { canRestoreSequence } from '../../db/ddl/plain-table.js';
import { formatCount, listSome } from '../../core/limits.js';
import type { StoredColumn, StoredLayout } from '../../core/format/manifest/layout-schema.js';
import type { Job } from '../../db/job/job.js';
import { namedCells, packedNames, withPacks } from '../../db/provider/stored-cells.js';
import type { OpenTable } from '../../db/source/open-table.js';
import { longestExpected } from './headroom.js';
import type { Scan } from './scan.js';

/** How each column is padded and restored, and which have one ciphertext. `takesDeltas` leaves headroom in the widths. */
export function storedColumns(table: OpenTable, scan: Scan, mode: PaddingMode, takesDeltas = false): StoredColumn[] {
  const { profiled, sequences } = table;
  return withPacks(table).map((column, index, all): StoredColumn => {
    const { name, type, collation, generated, packed, notNull: declared } = column;
    const { lengths, hasNull, constant } = scan.columns[index]!;
    // A foreign table or an inheritance child can hold NULL where the column says that it cannot.
    const notNull = declared && !hasNull;
    const isPack = all[index + 1]?.packed;
    const expected = takesDeltas ? longestExpected(scan.columns[index]!, isPack ? undefined : column) : undefined;
    return {
      name,
      type,
      collation: collation ?? undefined,
      notNull,
      generated,
      sequence: canRestoreSequence({ type, notNull }) ? sequences.get(name) : undefined,
      padding: packed ? [{ width: 0, cells: 0 }] : lengths.classes(mode, expected),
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
