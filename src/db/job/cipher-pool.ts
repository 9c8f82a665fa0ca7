import { packageFile } from '../../core/package-file.js';
import { isLongBatch } from '../../core/rows/workspace.js';
import type { Job } from './job.js';
import { type CipherSetup, CipherTasks } from '../../core/format/cipher/cipher-tasks.js';

type Name = 'seal' | 'open';
type Input<N extends Name> = Parameters<CipherTasks[N]>[0];
type Output<N extends Name> = ReturnType<CipherTasks[N]>;

function bytesOf(input: Input<Name>): number {
  if ('view' in input) return input.view.byteLength;
  return input.choices.fakes.reduce((sum, width, at) => sum + (at % 2) * width, input.lines.length);
}

/** Runs one kind of cipher task over a stream, on `threads` threads, and yields each input with its result in order. */
export async function* runCipher<N extends Name>(
  job: Job,
  name: N,
  setup: CipherSetup,
  threads: number,
  inputs: AsyncIterable<Input<N>> | Iterable<Input<N>>,
): AsyncGenerator<[Input<N>, Output<N>]> {
  const tasks = new CipherTasks(setup);
  const runHere = (input: Input<N>): [Input<N>, Output<N>] => [input, tasks[name](input as never) as Output<N>];
  if (threads === 1) {
    for await (const input of inputs) yield runHere(input);
    return;
  }
  const { Piscina } = await import('piscina');
  const filename = packageFile('dist/db/job/cipher-worker.js').href;
  const pool = new Piscina({
    filename,
    name,
    workerData: setup,
    minThreads: threads,
    maxThreads: threads,
    atomics: 'disabled',
  });
  job.defer(() => pool.destroy());
  const running: Promise<[Input<N>, Output<N>]>[] = [];
  for await (const input of inputs) {
    // A thread would take one copy of a long row, and give back another.
    if (isLongBatch(bytesOf(input))) {
      for (const result of running.splice(0)) yield await result;
      yield runHere(input);
      continue;
    }
    const result = pool.run(input).then((output: Output<N>): [Input<N>, Output<N>] => [input, output]);
    // It is awaited in its turn, or never if an earlier one fails.
    result.catch(() => undefined);
    if (running.push(result) > 2 * threads) yield await running.shift()!;
  }
  for (const result of running) yield await result;
}
