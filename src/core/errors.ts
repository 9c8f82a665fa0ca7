export const EXIT_CODES = { mismatch: 1, refused: 2, source: 3, target: 4, key: 5 } as const;

/** What went wrong, in the broad terms of the exit codes. */
export type ErrorKind = keyof typeof EXIT_CODES;

/** Every expected failure. Its text never holds a key, a password or a cell's value. */
export class F2Error extends Error {
  override readonly name = 'F2Error';
  readonly exitCode: number;
  /** Whether the same call may succeed later with nothing changed. */
  transient = false;
  /** PostgreSQL's code, when a server raised the error. */
  sqlState?: string;
  /** The server's own words, where they are safe to show. */
  serverMessage?: string;

  constructor(
    readonly kind: ErrorKind,
    /** Stable across releases: see docs/errors.md. */
    readonly code: string,
    readonly problem: string,
    readonly remedy: string,
  ) {
    super(`${problem} ${remedy}`);
    this.exitCode = EXIT_CODES[kind];
  }
}

export function commitUnknown(kind: ErrorKind, cause: F2Error): F2Error {
  const problem = cause.code === 'COMMIT_UNKNOWN' ? cause.problem : `The commit was not confirmed. ${cause.problem}`;
  const remedy = 'Either all of its work is done or none. Run the command again.';
  return Object.assign(new F2Error(kind, 'COMMIT_UNKNOWN', problem, remedy), { transient: true });
}

export function refused(code: string, problem: string, remedy: string): F2Error {
  return new F2Error('refused', code, problem, remedy);
}

export function invalidOption(problem: string, remedy: string): F2Error {
  return refused('INVALID_OPTION', problem, remedy);
}

const AFTER_DAMAGE =
  "Restore the provider's schema from a backup, or store the source again with sync --check --replace. decrypt --salvage gives back the rows that are intact.";

export function tampered(problem: string, advice?: string): F2Error {
  return new F2Error(
    'mismatch',
    'TAMPERED',
    problem,
    advice === undefined ? AFTER_DAMAGE : `${advice} Otherwise: ${AFTER_DAMAGE}`,
  );
}

export function outdated(problem: string, remedy: string): F2Error {
  return new F2Error('mismatch', 'OUTDATED_VERSION', problem, remedy);
}

/** Another run, or the source's own users, got in the way. */
export function changedMeanwhile(side: 'source' | 'target', problem: string): F2Error {
  return Object.assign(new F2Error(side, 'TABLE_CHANGED', problem, 'Run the command again.'), { transient: true });
}

/** What is stored there is damaged, under another key, or from a later release. */
export const isUnreadable = (error: unknown): boolean => hasCode(error, 'TAMPERED', 'KEY_WRONG', 'FORMAT_TOO_NEW');

/** The same error, with what it is about in front, unless it says so already. */
export function aboutSubject<Thrown>(subject: string, error: Thrown): Thrown | F2Error {
  if (!(error instanceof F2Error) || error.problem.includes(subject)) return error;
  const { kind, code, problem, remedy, transient, sqlState, serverMessage } = error;
  return Object.assign(new F2Error(kind, code, `${printable(subject)}: ${problem}`, remedy), {
    transient,
    sqlState,
    serverMessage,
  });
}

export function hasCode(error: unknown, ...codes: string[]): error is F2Error {
  return error instanceof F2Error && codes.includes(error.code);
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

/** The `code` of a system or driver error, such as ENOENT. */
export function codeOf(error: unknown): string | undefined {
  const code = (error as { code?: unknown } | null | undefined)?.code;
  return typeof code === 'string' ? code : undefined;
}

/** Replaces control characters, so that text from a server cannot drive the terminal or forge log lines. */
export function printable(text: string): string {
  return text.replaceAll(/\p{Cc}/gu, '\uFFFD');
}

export interface Failure {
  code: string;
  message: string;
  exitCode: number;
  transient: boolean;
}

/** The exit code of a fault in f2-pg itself. */
const INTERNAL_EXIT_CODE = 70;

export function describeFailure(error: unknown): Failure {
  if (error instanceof F2Error)
    return { code: error.code, message: error.message, exitCode: error.exitCode, transient: error.transient };
  return {
    code: 'INTERNAL',
    message: `A fault in f2-pg: ${messageOf(error)} Please report it.`,
    exitCode: INTERNAL_EXIT_CODE,
    transient: false,
  };
}
