import { printable } from '../core/errors.js';
import type { FunctionalDependency } from '../index.js';
import { formatCount } from '../core/limits.js';

/** Names come from databases, a provider's among them, and must not drive the terminal. */
export function clean(text: string): string {
  return text.split('\n').map(printable).join('\n');
}

export function percent(share: number): string {
  return share > 0 && share < 0.0005 ? '<0.1%' : `${(100 * share).toFixed(1)}%`;
}

export function counted(count: number, noun: string): string {
  return `${formatCount(count)} ${noun}${count === 1 ? '' : 's'}`;
}

export function setText(columns: string[]): string {
  return `{${columns.join(', ')}}`;
}

export function fdText({ lhs, rhs }: FunctionalDependency): string {
  return `${setText(lhs)} -> ${rhs}`;
}

export function age(seconds: number): string {
  const [unit, size] = Object.entries({ d: 86_400, h: 3600, m: 60 }).find(([, length]) => seconds >= 2 * length) ?? [
    's',
    1,
  ];
  return `${Math.round(seconds / size)}${unit}`;
}

/** As it would be typed in a shell. */
export function shellWord(text: string): string {
  return /^[\w./:@=-]+$/.test(text) ? text : `'${text.replaceAll("'", `'\\''`)}'`;
}

export function indent(lines: string[]): string[] {
  return lines.map((line) => `  ${line}`);
}

export function firstFew(lines: string[], limit: number): string[] {
  return lines.length <= limit
    ? lines
    : [...lines.slice(0, limit), `and ${formatCount(lines.length - limit)} more (see --json)`];
}

/** Lines with their cells in columns. */
export function aligned(rows: string[][]): string[] {
  const widths =
    rows[0]?.map((_, column) => rows.reduce((width, row) => Math.max(width, row[column]?.length ?? 0), 0)) ?? [];
  return rows.map((row) =>
    row
      .map((cell, column) => cell.padEnd(widths[column]!))
      .join('  ')
      .trimEnd(),
  );
}
