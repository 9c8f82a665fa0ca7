import { readFileSync } from 'node:fs';
import { codeOf, messageOf, refused } from './errors.js';

function encodingOf(bytes: Uint8Array): string {
  if (bytes[0] === 0xff && bytes[1] === 0xfe) return 'utf-16le';
  if (bytes[0] === 0xfe && bytes[1] === 0xff) return 'utf-16be';
  // Without a byte-order mark, an ASCII first character gives UTF-16 away by its zero byte.
  if (bytes[0] === 0) return 'utf-16be';
  return bytes[1] === 0 ? 'utf-16le' : 'utf-8';
}

/** Decodes text as editors save it: UTF-8 or UTF-16, with or without a BOM, with any line ends. */
export function decodeText(bytes: Uint8Array): string | undefined {
  try {
    const text = new TextDecoder(encodingOf(bytes), { fatal: true }).decode(bytes);
    return text.replace(/^\uFEFF+/, '').replaceAll(/\r+\n?/g, '\n');
  } catch {
    return undefined;
  }
}

export function readTextFile(file: string, what: string): string {
  let bytes: Buffer;
  try {
    bytes = readFileSync(file);
  } catch (error) {
    const problem = `Cannot read the ${what} ${file} (${codeOf(error) ?? messageOf(error)}).`;
    throw refused('FILE_UNREADABLE', problem, 'Check its path and permissions.');
  }
  const text = decodeText(bytes);
  if (text === undefined) {
    throw refused('FILE_UNREADABLE', `The ${what} ${file} is neither UTF-8 nor UTF-16.`, 'Save it as UTF-8.');
  }
  return text;
}
