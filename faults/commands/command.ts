import type { Call, Outcome } from '../agent.js';
import type { Lab } from '../lab.js';
import type { Version } from '../shop.js';
import type { Database, Side } from '../site.js';

/** The databases to look at. One of them may be a restored dump. */
export interface View extends Record<Side, Database> {
  lab: Lab;
  /** What was last written to the source's tables. */
  version: Version;
}

/** The options that say where the databases are, and how long to wait for them. */
export type Access = Record<Side, string> & { ledger?: string; lockTimeout?: number };

export type State = 'old' | 'new';

export interface Command {
  name: string;
  writes: Side;
  /** How it uses the source's tables, if it does. */
  source?: 'reads' | 'replaces';
  /** It has no connection to the provider. */
  isLocal?: boolean;
  /** Each table has a commit of its own. */
  commitsEach?: boolean;
  /** It changes no table of the user's and no stored version, so any error may follow its commit. */
  onlyKeepsLedger?: boolean;
  /** The refusal that it gives once its work is done. */
  refusesWith?: string;
  /** Whether its result, when nothing disturbs it, shows that it took the path that it is named for. */
  isAsNamed?(result: NonNullable<Outcome['result']>): boolean;
  /** Further definitions in the source. */
  neighbours?: string;
  /** Begins with the current rows in the source, an empty ledger, and nothing at the provider. */
  prepare?(view: View): Promise<void>;
  call(access: Access): Call;
  /** The state of each thing that it writes. Rejects if rows are lost, or are not one whole version. */
  observe(view: View, reloadOverlapped: boolean): Promise<State[]>;
  /** The `verify` that must pass after a success. */
  verifies?(access: Access): Call;
  /** What follows it to give the source its definitions back. */
  undo?(access: Access): Call;
}

export type Observed = Pick<Command, 'writes' | 'source' | 'observe'>;
