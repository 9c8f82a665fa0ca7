import { exec } from 'node:child_process';

const TIMEOUT_MS = 60_000;
export const MAX_SECRET_BYTES = 65_536;

interface Options {
  signal: AbortSignal;
  env?: NodeJS.ProcessEnv;
  /** Makes the error from a phrase such as "exited with status 1". */
  failure: (how: string) => Error;
}

/** Runs a shell command that prints a secret. Neither the command nor its output is ever shown: both may hold one. */
export function runSecretCommand(command: string, { signal, env, failure }: Options): Promise<Buffer> {
  return new Promise((resolve, reject) => {
    const options = { encoding: 'buffer', timeout: TIMEOUT_MS, maxBuffer: MAX_SECRET_BYTES, signal, env } as const;
    const child = exec(command, options, (error, stdout) => {
      if (!error) resolve(stdout);
      else if (signal.aborted) reject(signal.reason as Error);
      else if (typeof error.code === 'number') reject(failure(`exited with status ${error.code}`));
      else reject(failure('took too long or printed too much'));
    });
    child.stdin?.end();
  });
}
