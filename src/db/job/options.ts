import type { Database } from '../postgres/database.js';

export type Step = 'read' | 'profile' | 'classes' | 'plan' | 'compare' | 'write' | 'check' | 'commit';

export type ProgressEvent =
  /** Sent when a step begins, and as it gets through rows or queries. */
  | {
      type: 'step';
      step: Step;
      done: number;
      total?: number;
      table?: string;
      among?: { place: number; tables: number };
    }
  | { type: 'warning'; message: string; table?: string };

/** Shell commands that print a password, such as a cloud's token. Each connection asks anew. */
export interface PasswordOptions {
  /** For the source, the ledger and a rehearsal. The default is `F2_PASSWORD_COMMAND`. */
  passwordCommand?: string;
  /** For the provider. The default is `F2_TARGET_PASSWORD_COMMAND`. */
  targetPasswordCommand?: string;
}

export interface JobOptions extends PasswordOptions {
  /** The owner's database. The default is the `PG*` variables. */
  source?: Database;
  /** The provider's database. The default is the source. */
  target?: Database;
  /** Where the ledger is kept, or false for nowhere. The default is the source. */
  ledger?: Database | false;
  /** Seconds to wait for another session's lock; 0 is for ever. The default is 60. */
  lockTimeout?: number;
  onProgress?: (event: ProgressEvent) => void;
  /** Aborting undoes the job, which rejects with the signal's reason. A commit that has begun is let finish. */
  signal?: AbortSignal;
}

/** At most one. The default is `F2_KEY`, then the file that `F2_KEY_FILE` names, then `./f2.key`. */
export interface KeyOptions {
  /** A key file's text. */
  key?: string;
  keyFile?: string;
  /** A shell command that prints the key. */
  keyCommand?: string;
}

export interface TableOptions {
  /** Spelled as in psql: `orders` or `sales."Order Lines"`. */
  table: string;
  /** The default is `f2_encrypted`. */
  targetSchema?: string;
  /** The encrypted table's name. The default is the source's. */
  as?: string;
}

/** Give `tables`, `schema` or `allSchemas`. */
export interface SeveralTables {
  /** Each spelled as in psql. */
  tables?: string[];
  /** All the tables of this schema, or of these. */
  schema?: string | string[];
  /** The whole database, but for f2-pg's own schemas. */
  allSchemas?: boolean;
  /** Patterns as for pg_dump. */
  excludeTable?: string[];
  excludeSchema?: string[];
  /** With whole schemas: these tables' definitions without their rows. */
  excludeTableData?: string[];
}

/** A job's options for several tables at once. */
export type ForSeveral<Options> = Omit<Options, 'table' | 'as'> & SeveralTables;

/** The report is of the work that the tables share. */
export interface SeveralResults<Result> extends JobReport {
  tables: Result[];
}

export interface SeveralVerdicts<Result> extends SeveralResults<Result> {
  ok: boolean;
}

export type OneOrSeveral<Result> = Result | SeveralResults<Result>;

export interface SelectionOptions {
  columns?: string[];
  exclude?: string[];
  /** An SQL condition. */
  where?: string;
  /** Keep the FDs among these columns only. */
  fdColumns?: string[];
}

export interface SchemeOptions {
  /** The default is 0.2. */
  alpha?: number;
  /** The default is 2. */
  split?: number | 'all';
  /** The default is `5%`. */
  maxOverhead?: `${number}%` | 'none';
  padding?: 'auto' | 'full';
  /**
   * Keep exact only the FDs and keys of at most this many columns. `auto` is exact where that is cheap, and `none` always.
   * The default is exact where that is possible, and `auto` elsewhere.
   */
  maxLhs?: number | 'auto' | 'none';
  /** How long syncs may store rows without revising the FDs, such as `1d`. The default is `always`. */
  reviseFds?: string;
  /** Also store a sample of row pairs' agreement patterns, from which `discover` finds the FDs that nearly hold. */
  nearFds?: boolean;
}

export interface KeepOptions {
  /** The earlier versions that the store keeps: for a duration such as `7d`, a number of versions, or `none`. */
  keep?: string | number;
}

export interface AsOfOptions {
  /** Read an earlier version: its number, or a time at which it was current. */
  asOf?: string | number | Date;
}

/** For `query`. A lookup shows the provider which rows were fetched together. */
export interface IndexOptions {
  /** The columns to index. For `sync`, false drops all indexes. */
  index?: string[] | false;
  /** Index the columns of primary, unique and foreign keys. */
  indexKeys?: boolean;
}

/** These change the speed, never the promises. */
export interface EngineOptions {
  engine?: 'auto' | 'sql' | 'memory';
  /** The default is 20,000. */
  sampleRows?: number;
  /** Threads and connections. The default is 1. */
  jobs?: number;
  /** The MiB that the memory engine may take. The default is half of the machine's. */
  memoryLimit?: number;
}

export interface JobReport {
  /** By step. */
  seconds: Partial<Record<Step, number>>;
  warnings: string[];
  /** What is worth knowing, though nothing is wrong. */
  notes?: string[];
  /** Of a run on a schema: the stored tables whose sources are gone. */
  missing?: { table: string; target: string; dropped: boolean }[];
}
