/** Runs pieces of work one after another, in the order in which they came. */
export class Turns {
  private last: Promise<unknown> = Promise.resolve();

  take<T>(work: () => Promise<T>): Promise<T> {
    const result = this.last.then(work);
    // The failure belongs to the one whose turn it was.
    this.last = result.catch(() => undefined);
    return result;
  }
}
