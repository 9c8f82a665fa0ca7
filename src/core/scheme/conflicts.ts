/**
 * Step 3. A real row carries the first kept piece that it is in, and in every other an added row stands in for it.
 * That goes for MASs with no column in common too: a row that joined two pieces would set each apart from its group.
 */
export class Carriers {
  /** By member. */
  private readonly carries: Uint8Array;

  constructor(memberCount: number) {
    this.carries = new Uint8Array(memberCount);
  }

  conflicts(member: number): boolean {
    return this.carries[member] === 1;
  }

  /** Returns false if the row needs a stand-in. */
  carry(member: number): boolean {
    if (this.conflicts(member)) return false;
    this.carries[member] = 1;
    return true;
  }
}
