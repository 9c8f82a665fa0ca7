// Output that may be longer than a string can be.
import { setImmediate } from 'node:timers/promises';
import { clean } from './text.js';

const CHUNK_LENGTH = 2 ** 16;

/** As `JSON.stringify`, for plain data in which a list may be any iterable. Each item of a list is one piece. */
export function* jsonPieces(value: unknown): Generator<string> {
  if (typeof value !== 'object' || value === null) {
    yield JSON.stringify(value);
    return;
  }
  const isList = Symbol.iterator in value;
  let comma = '';
  yield isList ? '[' : '{';
  for (const item of isList ? (value as Iterable<unknown>) : []) {
    yield comma + JSON.stringify(item);
    comma = ',';
  }
  for (const [name, field] of isList ? [] : Object.entries(value)) {
    if (field === undefined) continue;
    yield `${comma}${JSON.stringify(name)}:`;
    yield* jsonPieces(field);
    comma = ',';
  }
  yield isList ? ']' : '}';
}

export function* jsonLine(value: object): Generator<string> {
  yield* jsonPieces(value);
  yield '\n';
}

export function* textLines(lines: Iterable<string>): Generator<string> {
  for (const line of lines) yield `${clean(line)}\n`;
}

/** Resolves to false if the write failed. The stream's own listener decides what that means for the exit code. */
function write(text: string): Promise<boolean> {
  return new Promise((resolve) => process.stdout.write(text, (error) => resolve(!error)));
}

/** Writes to stdout no faster than it is read, and stops once the reader has gone. */
export async function printPieces(pieces: Iterable<string>, signal: AbortSignal): Promise<void> {
  let chunk = '';
  for (const piece of pieces) {
    chunk += piece;
    if (chunk.length < CHUNK_LENGTH) continue;
    if (!(await write(chunk))) return;
    chunk = '';
    // Writing to a file never waits, so a signal would not be noticed.
    await setImmediate();
    signal.throwIfAborted();
  }
  await write(chunk);
}
