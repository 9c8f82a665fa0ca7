import { sql } from 'kysely';
import type { TextRows } from '../../../db/postgres/session.js';
import { compile, literal } from '../../../db/postgres/sql.js';
import type { Prober, Settings } from '../../query/rows/workspace.js';
import { WireError } from '../wire/errors.js';
import type { Backend, OwnStatement } from './backend.js';

const UNDO = ['ROLLBACK TO _f2_probe', 'RELEASE _f2_probe'];
/** Setting it fails in a transaction of another level, which would not see the rows that are loaded for it. */
const SEES_LOADED_ROWS = { transaction_isolation: 'read committed', transaction_read_only: 'on' };

/** Probes on the client's own connection, so with its settings and with no more than its privileges. */
export class BackendProber implements Prober {
  /** The probe that is under way. It never rejects. */
  settled: Promise<unknown> = Promise.resolve();

  /** `offset` is where the statement begins in the client's text. */
  constructor(
    private readonly backend: Backend,
    private readonly statement: OwnStatement,
    private readonly offset: number,
    private readonly signal: AbortSignal,
  ) {}

  ask(text: string, values: (string | null)[], settings: Settings): Promise<TextRows> {
    return this.probe({ text, values }, settings, -Infinity);
  }

  run(prefix: string, settings: Settings): Promise<TextRows> {
    const { statement, offset } = this;
    return this.probe({ ...statement, text: prefix + statement.text }, settings, offset - prefix.length);
  }

  private probe(statement: OwnStatement, settings: Settings, shift: number): Promise<TextRows> {
    this.signal.throwIfAborted();
    const calls = Object.entries({ ...settings, ...SEES_LOADED_ROWS }).map(
      ([name, value]) => sql`pg_catalog.set_config(${literal(name)}, ${literal(value)}, true)`,
    );
    const result = this.backend
      .run(['SAVEPOINT _f2_probe', compile(sql`SELECT ${sql.join(calls)}`).sql, statement, ...UNDO])
      .then(
        (results) => results[2]!,
        async (error: unknown) => {
          if (!(error instanceof WireError)) throw error;
          // If the savepoint was never made, the transaction stays failed, and the error is still the first one.
          if (this.backend.status === 'E') await this.backend.run(UNDO).catch(() => undefined);
          throw error.shifted(shift);
        },
      );
    this.settled = result.catch(() => undefined);
    return result;
  }
}
