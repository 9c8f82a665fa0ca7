import { createInterface } from 'node:readline';
import { refused } from '../errors.js';
import { clean } from './text.js';

/** Asks on the terminal. With none there, nobody can answer. */
export async function confirm(question: string): Promise<void> {
  if (!process.stdin.isTTY)
    throw refused('NOT_CONFIRMED', '--in-place asks first, and there is no terminal to ask on.', 'Add --yes.');
  process.stderr.write(`${clean(question)} [yes/no] `);
  const lines = createInterface({ input: process.stdin, terminal: false });
  const { value: answer } = (await lines[Symbol.asyncIterator]().next()) as { value?: string };
  lines.close();
  if (!/^y(es)?$/i.test(answer?.trim() ?? ''))
    throw refused('NOT_CONFIRMED', 'Nothing was changed.', 'Answer yes, or add --yes.');
}
