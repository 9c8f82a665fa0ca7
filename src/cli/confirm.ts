import { createInterface } from 'node:readline';
import { refused } from '../core/errors.js';
import type { InPlacePlan } from '../work/in-place/admit.js';
import { clean, indent } from './text.js';

export function confirmInPlace({ tables, dependents }: InPlacePlan, signal: AbortSignal): Promise<void> {
  const plan = [
    'These are replaced by their ciphertext, and only the key can bring them back:',
    ...indent(tables),
    ...(dependents.length > 0 ? ['These are set aside until decrypt --in-place:', ...indent(dependents)] : []),
  ];
  return confirm('--in-place', plan.join('\n'), signal);
}

/** Asks on the terminal. With none there, nobody can answer. */
export async function confirm(what: string, plan: string, signal: AbortSignal): Promise<void> {
  process.stderr.write(`${clean(plan)}\n`);
  if (!process.stdin.isTTY)
    throw refused('NOT_CONFIRMED', `${what} asks first, and there is no terminal to ask on.`, 'Add --yes.');
  process.stderr.write('Go on? [yes/no] ');
  const lines = createInterface({ input: process.stdin, terminal: false, signal });
  const { value: answer } = (await lines[Symbol.asyncIterator]().next()) as { value?: string };
  lines.close();
  signal.throwIfAborted();
  if (!/^y(es)?$/i.test(answer?.trim() ?? ''))
    throw refused('NOT_CONFIRMED', 'Nothing was changed.', 'Answer yes, or add --yes.');
}
