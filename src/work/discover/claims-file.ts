// Reads what a provider's `discover --json` printed. None of it is trusted.
import { existsSync, statSync } from 'node:fs';
import type * as z from 'zod';
import { refused } from '../../core/errors.js';
import { formatBytes } from '../../core/limits.js';
import { readTextFile } from '../../core/text-file.js';

/** Node makes no longer string. */
const MAX_FILE_BYTES = 500 * 2 ** 20;

function readJson(file: string, remedy: string): unknown {
  if (existsSync(file) && statSync(file).size > MAX_FILE_BYTES) {
    const problem = `The claims file ${file} is longer than ${formatBytes(MAX_FILE_BYTES)}.`;
    throw refused('INVALID_CLAIMS', problem, 'Ask for the short FDs only, with f2-pg discover --max-lhs N.');
  }
  const text = readTextFile(file, 'claims file');
  try {
    return JSON.parse(text);
  } catch {
    throw refused('INVALID_CLAIMS', `The claims file ${file} is not JSON.`, remedy);
  }
}

/** `claims` is a file's path, or its value. A bare list stands for the field `list`. */
export function parseClaims<Parsed>(claims: unknown, schema: z.ZodType<Parsed>, list: string, remedy: string): Parsed {
  const value = typeof claims === 'string' ? readJson(claims, remedy) : claims;
  const parsed = schema.safeParse(Array.isArray(value) ? { [list]: value as unknown[] } : value);
  if (parsed.success) return parsed.data;
  const { path, message } = parsed.error.issues[0]!;
  throw refused('INVALID_CLAIMS', `The claims are malformed at ${path.join('.') || 'the top'} (${message}).`, remedy);
}
