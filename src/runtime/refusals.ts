import { F2Error } from '../errors.js';
import type { Session } from '../postgres/session.js';
import { inSavepoint } from '../postgres/transaction.js';

/** Gathers what stands in the way of several tables, so that the user hears of it all at once. */
export class Refusals {
  private readonly found: { table: string; error: F2Error }[] = [];

  add(table: string, error: F2Error): void {
    this.found.push({ table, error });
  }

  /** Runs a table's check. Undefined means that it was refused, and the session is then as it was. */
  async check<T>(session: Session, table: string, work: () => Promise<T>): Promise<T | undefined> {
    try {
      return await (session.inTransaction ? inSavepoint(session, true, work) : work());
    } catch (error) {
      if (!(error instanceof F2Error) || error.transient || !session.isUsable) throw error;
      this.add(table, error);
      return undefined;
    }
  }

  /** Several refusals get the code of the first. */
  throwIfAny(): void {
    const [first, second] = this.found;
    if (!first) return;
    if (!second) throw first.error;
    const lines = this.found.map(({ table, error }) => `\n  ${table}: ${error.message} [${error.code}]`);
    const problem = `Nothing was changed, for ${lines.length} reasons:${lines.join('')}\n`;
    throw new F2Error(first.error.kind, first.error.code, problem, 'Mend these, or leave the tables out.');
  }
}
