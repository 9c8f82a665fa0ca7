import { spawnSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import type { AddedCounts, JobReport, TableRead } from '../src/index.js';

const CLI = fileURLToPath(new URL('../dist/cli/main.js', import.meta.url));
const REPORT_MEMORY = new URL('report-memory.mjs', import.meta.url).href;

export interface Measurement {
  seconds: number;
  peakMiB?: number;
  /** The agent's, on all its threads. */
  cpuSeconds?: number;
  /** Set if the time was scaled up from a sample. */
  extrapolated?: boolean;
  output?: JobReport & {
    queries?: number;
    rows?: { source: number; added: number };
    added?: AddedCounts;
    bytes?: { source: number; stored: number };
    mas?: unknown[];
    fds?: unknown[];
    inserted?: number;
    deleted?: number;
    read?: TableRead[];
  };
}

export async function timed(work: () => unknown): Promise<Measurement> {
  const started = performance.now();
  await work();
  return { seconds: (performance.now() - started) / 1000 };
}

/** Times the real command, from the start of its process to its end. */
export function timeCommand(args: string[]): Measurement {
  const started = performance.now();
  const { status, output } = spawnSync(process.execPath, ['--import', REPORT_MEMORY, CLI, ...args, '--json'], {
    encoding: 'utf8',
    maxBuffer: 2 ** 30,
    stdio: ['ignore', 'pipe', 'pipe', 'pipe'],
  });
  if (status !== 0) throw new Error(`f2-pg ${args[0]!} failed: ${output[2]!}`);
  const seconds = (performance.now() - started) / 1000;
  const [peakKiB, cpuSeconds] = output[3]!.split(' ').map(Number);
  return { seconds, peakMiB: peakKiB! / 1024, cpuSeconds, output: JSON.parse(output[1]!) as Measurement['output'] };
}

/** The run of median time, with the highest peak memory of them all. */
export function median(runs: Measurement[]): Measurement {
  const middle = runs.toSorted((a, b) => a.seconds - b.seconds)[runs.length >> 1]!;
  return { ...middle, peakMiB: middle.peakMiB && Math.max(...runs.map(({ peakMiB = 0 }) => peakMiB)) };
}
