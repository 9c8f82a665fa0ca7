import type { JobOptions, JobReport } from '../index.js';
import { abortOnSignals } from './failure.js';
import { ProgressDisplay } from './progress.js';
import { clean } from './text.js';

export interface OutputFlags {
  json?: boolean;
  quiet?: boolean;
  verbose?: boolean;
  /** For work on many tables of which few are news. */
  terse?: boolean;
}

export type Hooks = Required<Pick<JobOptions, 'onProgress' | 'signal'>>;

/** Runs a job with progress and signal handling, then prints its result as JSON or as `report`'s lines. */
export async function perform<Result extends object>(
  flags: OutputFlags,
  job: (hooks: Hooks) => Promise<Result> | Result,
  report: (result: Result) => string[],
): Promise<Result> {
  const progress = new ProgressDisplay(flags.quiet ?? false, flags.terse ?? false);
  let result: Result;
  try {
    result = await job({ onProgress: progress.show, signal: abortOnSignals() });
  } finally {
    progress.end();
  }
  for (const note of (result as Partial<JobReport>).notes ?? []) process.stderr.write(`note: ${clean(note)}\n`);
  const lines = flags.json ? [JSON.stringify(result)] : report(result).map(clean);
  if (lines.length > 0) process.stdout.write(`${lines.join('\n')}\n`);
  return result;
}
