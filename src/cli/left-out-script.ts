import { writeFileSync } from 'node:fs';
import os from 'node:os';
import { join, resolve } from 'node:path';
import { codeOf, printable } from '../core/errors.js';
import type { Remains } from '../work/read/result.js';
import { scriptHeading } from '../work/restore/definitions-only.js';
import { shellWord } from './text.js';

const comment = (text: string): string => `-- ${printable(text)}`;

/** Writes what a restore left out to a new file for psql, and returns the lines that say so. */
export function writeLeftOut({ leftOut, searchPath }: Remains): string[] {
  if (leftOut.length === 0) return [];
  const script = [
    `-- What f2-pg decrypt --restore left out. Mend the causes, and run this with psql.\n${scriptHeading(searchPath)}`,
    ...leftOut.map(
      ({ object, reason = 'it was not stored', sql }) =>
        comment(`${object}: ${reason}`) + (sql === undefined ? '' : `\n${sql}\n;`),
    ),
  ].join('\n\n');
  const name = `f2-pg-left-out-${new Date().toISOString().replaceAll(/\D/g, '')}.sql`;
  for (const file of [resolve(name), join(os.tmpdir(), name)]) {
    try {
      writeFileSync(file, `${script}\n`, { flag: 'wx', mode: 0o600 });
      return [`Their statements are in a file, for when the causes are mended: psql -f ${shellWord(file)}`];
    } catch (error) {
      if (codeOf(error) === undefined) throw error;
    }
  }
  return ['No file could be written for their statements:', script];
}
