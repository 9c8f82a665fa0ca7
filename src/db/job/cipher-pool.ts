import { packageFile } from '../../core/package-file.js';
import type { Job } from './job.js';
import { type CipherSetup, CipherTasks } from '../../core/format/cipher/cipher-tasks.js';

type Name = 'seal' | 'open';
type Input<N extends Name> = Parameters<CipherTasks[N]>[0];
type Output<N extends Name> = ReturnType<CipherTasks[N]>;

/** Runs one kind of cipher task over a stream, on `threads` threads, and yields each input with its result in order. */
export async function* runCipher<N extends Name>(
  job: Job,
  name: N,
  setup: CipherSetup,
  threads: number,
  inputs: AsyncIterable<Input<N>> | Iterable<Input<N>>,
): AsyncGenerator<[Input<N>, Output<N>]> {
  if (threads === 1) {
    const tasks = new CipherTasks(setup);
    for await (const input of inputs) yield [input, tasks[name](input as never) as Output<N>];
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
    const result = pool.run(input).then((output: Output<N>): [Input<N>, Output<N>] => [input, output]);
    // It is awaited in its turn, or never if an earlier one fails.
    result.catch(() => undefined);
    if (running.push(result) > 2 * threads) yield await running.shift()!;
  }
  for (const result of running) yield await result;
}
