import { bufferOf } from '../../rows/bytes.js';
import { NumberSet } from '../../rows/number-set.js';
import { mixBlock } from '../../rows/spill/hash-columns.js';
import { type CodedTable, CodedTableBuilder, withRowOrder } from '../memory/coded-table.js';
import type { SpooledTable } from './spooled-table.js';

/** The positions of about `rows` rows, by the hash of their cells: the lowest hashes, and two rows of each at most. */
async function lowestHashes(table: SpooledTable, rows: number): Promise<number[]> {
  const mostAlike = rows >= table.spool.rowCount ? Infinity : 2;
  let byHash = new Map<number, number[]>();
  let ceiling = Infinity;
  const lowest = (): [number, number[]][] => [...byHash].sort(([a], [b]) => a - b).slice(0, rows);
  for (const block of table.hashes.blocks([...table.columns.keys()])) {
    const mixed = mixBlock(block);
    for (let row = 0; row < mixed.length; row++) {
      const hash = mixed[row]!;
      if (hash > ceiling) continue;
      const alike = byHash.get(hash);
      if (!alike) byHash.set(hash, [block.firstPosition + row]);
      else if (alike.length < mostAlike) alike.push(block.firstPosition + row);
      if (byHash.size < 2 * rows) continue;
      const kept = lowest();
      [byHash, ceiling] = [new Map(kept), kept.at(-1)![0]];
    }
    await table.pause();
  }
  return lowest()
    .flatMap(([, positions]) => positions)
    .slice(0, rows);
}

/** A sample that is the same for the same rows, in whatever order they were read, so that what is decided from it is too. */
export async function steadySample(table: SpooledTable, rows: number): Promise<CodedTable> {
  const wanted = await lowestHashes(table, rows);
  const marks = NumberSet.of(table.spool.rowCount + 1, wanted);
  const builder = new CodedTableBuilder(table.columns);
  const fetchedAs = new Map<number, number>();
  for (const { view, positions } of table.spool.select((position) => marks.has(position))) {
    builder.add(table.parse(bufferOf(view)));
    for (const position of positions) fetchedAs.set(position, fetchedAs.size);
    await table.pause();
  }
  return withRowOrder(
    builder.build(),
    Int32Array.from(wanted, (position) => fetchedAs.get(position)!),
  );
}
