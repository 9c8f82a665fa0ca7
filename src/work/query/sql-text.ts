import { type F2Error, printable, refused } from '../../core/errors.js';

// A statement's text, with PostgreSQL's parse of it, and changes to it that keep an error's position traceable.

export type Parser = Pick<typeof import('libpg-query'), 'parseSync' | 'scanSync' | 'hasSqlDetails'>;

/** Loaded on demand, so that other commands start without it. */
export async function loadParser(): Promise<Parser> {
  const parser = await import('libpg-query');
  await parser.loadModule();
  return parser;
}

/** In bytes, as the parser counts. */
export interface Edit {
  start: number;
  end: number;
  text: string;
}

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

export class Rewritten {
  readonly text: string;
  private readonly edits: Edit[];

  constructor(
    readonly original: string,
    edits: Edit[],
  ) {
    this.edits = edits.toSorted((a, b) => a.start - b.start);
    const bytes = Buffer.from(original);
    const kept = (index: number): string =>
      bytes.toString('utf8', this.edits[index - 1]?.end ?? 0, this.edits[index]?.start);
    this.text = this.edits.map(({ text }, index) => kept(index) + text).join('') + kept(edits.length);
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
