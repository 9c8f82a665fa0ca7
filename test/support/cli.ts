import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { fileURLToPath } from 'node:url';
import { atEnd } from './database.js';

export const CLI = fileURLToPath(new URL('../../dist/cli/main.js', import.meta.url));

interface Options {
  env?: Record<string, string | undefined>;
  cwd?: string;
}

export function startCli(args: string[], { env, cwd }: Options = {}) {
  const child = spawn(process.execPath, [CLI, ...args], {
    cwd,
    env: { ...process.env, ...env },
    stdio: ['ignore', 'pipe', 'pipe'],
  });
  atEnd(() => child.kill('SIGKILL'));
  const output = { stdout: '', stderr: '' };
  child.stdout.setEncoding('utf8').on('data', (text) => (output.stdout += text));
  child.stderr.setEncoding('utf8').on('data', (text) => (output.stderr += text));
  const ended = once(child, 'close').then(([status, signal]) => ({
    status,
    signal,
    ...output,
    json: () => JSON.parse(output.stdout),
  }));
  return { child, output, ended };
}

export const cli = (args: string[], options?: Options) => startCli(args, options).ended;
