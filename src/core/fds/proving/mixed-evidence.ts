import type { ColumnSet } from '../column-set.js';
import type { CodedTable } from '../memory/coded-table.js';
import type { Evidence } from './evidence.js';

/** Shares the questions between the agent and a server, which works on one while the agent gets on with the others. */
export class MixedEvidence implements Evidence {
  readonly rowCount: number;
  readonly columnCount: number;
  readonly knownKeys: ColumnSet[];
  readonly concurrency: number;
  private atServer = 0;

  /** The server is given no more than `serverQuestions`. */
  constructor(
    private readonly agent: Evidence,
    private readonly server: Evidence,
    private serverQuestions: number,
  ) {
    ({ rowCount: this.rowCount, columnCount: this.columnCount, knownKeys: this.knownKeys } = server);
    this.concurrency = agent.concurrency + server.concurrency;
  }

  sample(rows: number): Promise<CodedTable> {
    return this.agent.sample(rows);
  }

  slice(rows: number, set: ColumnSet): Promise<CodedTable> {
    return this.agent.slice(rows, set);
  }

  repeatedRows(set: ColumnSet, limit: number, onRows: (rows: CodedTable) => Promise<void>): Promise<boolean> {
    return this.ask((evidence) => evidence.repeatedRows(set, limit, onRows));
  }

  counterexamples(lhs: ColumnSet, rhs?: ColumnSet): Promise<CodedTable> {
    return this.ask((evidence) => evidence.counterexamples(lhs, rhs));
  }

  private async ask<T>(question: (evidence: Evidence) => Promise<T>): Promise<T> {
    if (this.serverQuestions === 0 || this.atServer === this.server.concurrency) return question(this.agent);
    this.serverQuestions--;
    this.atServer++;
    try {
      return await question(this.server);
    } finally {
      this.atServer--;
    }
  }
}
