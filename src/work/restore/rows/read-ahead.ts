/** Reads each item while the one before it is in use. Reads never overlap, since they share a connection. */
export class ReadAhead<Item, Value> {
  private readonly unread: Item[];
  private next?: { item: Item; value: Promise<Value> };

  constructor(
    items: Item[],
    private readonly read: (item: Item) => Promise<Value>,
  ) {
    this.unread = items.slice(1);
  }

  /** Take the items in their order. After the last, any may be taken again. */
  async take(item: Item): Promise<Value> {
    const value = await (this.next?.item === item ? this.next.value : this.read(item));
    const following = this.unread.shift();
    this.next = following === undefined ? undefined : { item: following, value: this.read(following) };
    // A failure is reported when its item is taken, or never if an earlier item fails.
    this.next?.value.catch(() => undefined);
    return value;
  }

  /** Waits for a read that nobody will take, so that the job can free what it holds. */
  async close(): Promise<void> {
    await Promise.allSettled([this.next?.value]);
  }
}
