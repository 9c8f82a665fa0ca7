import { type F2Error, printable, refused } from '../../../core/errors.js';
import { applyEdits, type Edit } from '../../../db/postgres/parser.js';
import { displayName, type TableName } from '../../../db/postgres/sql.js';

// Changes to a statement's text that keep an error's position traceable, and the errors about a query.

/** As psql shows it. `position` counts characters from 0. */
export function invalidQuery(message: string, text: string, position?: number, hint = 'Mend the query.'): F2Error {
  if (position === undefined) return refused('INVALID_QUERY', `${printable(message)}.`, printable(hint));
  const before = Array.from(text).slice(0, position).join('').split('\n');
  const prefix = `LINE ${before.length}: `;
  const line = text.split('\n')[before.length - 1]!.replaceAll(/[\t\r]/g, ' ');
  const caret = `${' '.repeat(prefix.length + Array.from(before.at(-1)!).length)}^`;
  return refused(
    'INVALID_QUERY',
    `${printable(message)}, at character ${position + 1}.\n${prefix}${printable(line)}\n${caret}\n`,
    printable(hint),
  );
}

export function unsupported(problem: string, remedy: string): F2Error {
  return refused('QUERY_UNSUPPORTED', printable(problem), remedy);
}

export const hiddenFamily = (table: TableName): F2Error =>
  unsupported(
    `${displayName(table)} was stored with the rows of any partitions and heirs, which ONLY and tableoid cannot tell apart.`,
    'Leave them out, or store the table with its schema.',
  );

export class Rewritten {
  readonly text: string;
  private readonly edits: Edit[];

  constructor(
    readonly original: string,
    edits: Edit[],
  ) {
    this.edits = edits.toSorted((a, b) => a.start - b.start);
    this.text = applyEdits(original, this.edits);
  }

  /** Both count characters from 0. */
  originalPosition(position: number): number {
    let at = Buffer.byteLength(Array.from(this.text).slice(0, position).join(''));
    for (const { start, end, text } of this.edits) {
      if (at <= start) break;
      at = Math.max(start, at - Buffer.byteLength(text) + (at - start >= Buffer.byteLength(text) ? end - start : 0));
    }
    return Array.from(Buffer.from(this.original).toString('utf8', 0, at)).length;
  }
}
