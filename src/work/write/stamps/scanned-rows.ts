import { wordsOf } from '../../../core/rows/bytes.js';
import type { NumberedRows } from '../../../db/ledger/block-digests.js';
import { DIGEST_WORDS, type NumberedDigests } from './block-map.js';

/** The rows of a scan, in its order, as they come to have stored rows that stand for them. */
export class ScannedRows {
  private own?: NumberedDigests;

  /** `places` are the rows' in the source, rising, if the scan read only some. */
  constructor(
    private readonly rowCount: number,
    private readonly places?: Int32Array,
  ) {}

  get numbered(): NumberedDigests {
    const { rowCount } = this;
    return (this.own ??= { digests: new Int32Array(DIGEST_WORDS * rowCount), numbers: new Uint32Array(rowCount) });
  }

  get isComplete(): boolean {
    return !this.numbered.numbers.includes(0);
  }

  /** A row's mark, by its position in the scan. */
  readonly markOf = (position: number): number => this.places?.[position - 1] ?? position;

  /** Starts from the stored rows that a comparison has matched. */
  adopt(matched: NumberedDigests): void {
    this.own = matched;
  }

  /** Takes rows that have just been sealed. */
  note({ first, marks, digests }: NumberedRows): void {
    const { numbered } = this;
    const words = wordsOf(new Uint8Array(digests.buffer, digests.byteOffset, digests.byteLength).slice());
    for (let row = 0, at = 0; row < marks.length; row++) {
      if (marks[row]! < 0) continue;
      const index = this.indexOf(marks[row]!);
      numbered.numbers[index] = first + row;
      for (let word = 0; word < DIGEST_WORDS; word++) numbered.digests[DIGEST_WORDS * index + word] = words[at++]!;
    }
  }

  private indexOf(mark: number): number {
    const { places } = this;
    if (!places) return mark - 1;
    let [low, high] = [0, places.length - 1];
    while (low < high) {
      const middle = (low + high) >>> 1;
      if (places[middle]! < mark) low = middle + 1;
      else high = middle;
    }
    return low;
  }
}
