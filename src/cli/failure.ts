import { setMaxListeners } from 'node:events';
import os from 'node:os';
import { CommanderError } from 'commander';
import { codeOf, describeFailure, EXIT_CODES, type Failure } from '../core/errors.js';
import { clean } from './text.js';

export class Interrupted extends Error {
  constructor(readonly signal: 'SIGINT' | 'SIGTERM') {
    super(`Stopped by ${signal}. Work that was not finished has been undone.`);
  }
}

/** Aborts at the first signal. A second one ends the process at once, which the servers answer by rolling back. */
export function abortOnSignals(): AbortSignal {
  const controller = new AbortController();
  setMaxListeners(0, controller.signal);
  for (const signal of ['SIGINT', 'SIGTERM'] as const) {
    process.on(signal, () => {
      if (controller.signal.aborted) process.exit(128 + os.constants.signals[signal]);
      controller.abort(new Interrupted(signal));
    });
  }
  return controller.signal;
}

/** Commander quotes a mistyped argument whole, and it may be a connection string. */
export function withoutValues(usageError: string): string {
  return usageError.replace(/(=|:\/\/).*/, '$1...');
}

function failureOf(error: unknown): Failure {
  if (error instanceof Interrupted) {
    return {
      code: 'INTERRUPTED',
      message: error.message,
      exitCode: 128 + os.constants.signals[error.signal],
      transient: true,
    };
  }
  if (error instanceof CommanderError)
    return { code: 'USAGE', message: withoutValues(error.message), exitCode: EXIT_CODES.refused, transient: false };
  return describeFailure(error);
}

export function reportFailure(error: unknown): void {
  if ((error instanceof CommanderError && error.exitCode === 0) || codeOf(error) === 'EPIPE') return;
  const failure = failureOf(error);
  process.exitCode = failure.exitCode;
  if (failure.code === 'INTERNAL' && error instanceof Error) process.stderr.write(`${error.stack ?? ''}\n`);
  // Commander has printed its own.
  if (failure.code !== 'USAGE') process.stderr.write(`f2-pg: ${clean(failure.message)} [${failure.code}]\n`);
  if (process.argv.includes('--json')) process.stdout.write(`${JSON.stringify({ ok: false, error: failure })}\n`);
}
