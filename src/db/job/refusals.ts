import { aboutSubject, F2Error } from '../../core/errors.js';
import type { Session } from '../postgres/session.js';
import { inSavepoint } from '../postgres/transaction.js';

/** Gathers what stands in the way of several tables, so that the user hears of it all at once. */
export class Refusals {
  private readonly found: { table: string; error: F2Error; alone: F2Error }[] = [];

  add(table: string, error: F2Error): void {
    this.found.push({ table, error, alone: error });
  }

  /** Runs a check for each table. Undefined means that one was refused, which also undoes what the checks before it did. */
  async checkEach<Item, T>(
    session: Session,
    items: Item[],
    labelOf: (item: Item) => string,
    work: (item: Item, index: number) => Promise<T>,
  ): Promise<(T | undefined)[]> {
    const results: (T | undefined)[] = [];
    const rest = async (): Promise<void> => {
      while (results.length < items.length) results.push(await work(items[results.length]!, results.length));
    };
    while (results.length < items.length) {
      await (session.inTransaction ? inSavepoint(session, true, rest) : rest()).catch((error: unknown) => {
        if (!(error instanceof F2Error) || error.transient || !session.isUsable || results.length === items.length)
          throw error;
        const table = labelOf(items[results.length]!);
        this.found.push({ table, error, alone: items.length > 1 ? aboutSubject(table, error) : error });
        results.push(undefined);
      });
    }
    return results;
  }

  /** Several refusals get the code of the first. */
  throwIfAny(): void {
    const [first, second] = this.found;
    if (!first) return;
    if (!second) throw first.alone;
    const lines = this.found.map(({ table, error }) => `\n  ${table}: ${error.message} [${error.code}]`);
    const problem = `Nothing was changed, for ${lines.length} reasons:${lines.join('')}\n`;
    throw new F2Error(first.error.kind, first.error.code, problem, 'Mend these, or leave the tables out.');
  }
}
