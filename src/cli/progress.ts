import type { ProgressEvent, Step } from '../index.js';
import { formatCount, listSome } from '../core/limits.js';
import { clean } from './text.js';

const LABELS: Record<Step, string> = {
  read: 'reading rows',
  profile: 'finding MASs and FDs',
  classes: 'collecting classes',
  plan: 'grouping and scaling',
  compare: 'comparing rows',
  write: 'writing rows',
  check: 'checking rows',
  commit: 'committing',
};

const BAR_WIDTH = 24;
const REDRAW_MS = 100;
/** Without a terminal, a long step shows that it is alive this often. */
const LINE_EVERY_MS = 10_000;

type StepEvent = Extract<ProgressEvent, { type: 'step' }>;

function amount({ step, done, total }: StepEvent): string {
  if (done === 0) return '';
  if (step === 'profile' && total === undefined) return ` query ${done}`;
  return ` ${formatCount(done)}${total === undefined ? '' : ` of ${formatCount(Math.max(done, total))}`}`;
}

function bar({ done, total }: StepEvent): string {
  if (!total) return '';
  const filled = Math.round(BAR_WIDTH * Math.min(1, done / total));
  return ` [${'#'.repeat(filled)}${'-'.repeat(BAR_WIDTH - filled)}]`;
}

/** Progress and warnings on stderr: a bar on a terminal, plain lines otherwise. */
export class ProgressDisplay {
  private readonly isTerminal = process.stderr.isTTY && process.env.TERM !== 'dumb';
  private shownAt = 0;
  private hasBar = false;
  private subject?: string;

  /** By warning, the tables that it is about. */
  private readonly held = new Map<string, string[]>();

  /** When `terse`, it writes no lines of progress, and at its end gives each warning once for all its tables. */
  constructor(
    private readonly quiet: boolean,
    private readonly terse: boolean,
  ) {}

  readonly show = (event: ProgressEvent): void => {
    const table = event.table === undefined ? '' : `${event.table}: `;
    if (event.type === 'warning') {
      if (this.terse && event.table !== undefined)
        this.held.set(event.message, [...(this.held.get(event.message) ?? []), event.table]);
      else this.line(`warning: ${table}${event.message}`);
      return;
    }
    const prefix = event.among ? `[${event.among.place}/${event.among.tables}] ${table}` : table;
    const label = prefix + LABELS[event.step];
    // Among several tables, only a new table is news enough for a line of its own.
    const subject = event.among ? prefix : label;
    const isDue =
      subject !== this.subject || Date.now() - this.shownAt >= (this.isTerminal ? REDRAW_MS : LINE_EVERY_MS);
    if (this.quiet || !isDue) return;
    this.subject = subject;
    this.shownAt = Date.now();
    if (!this.isTerminal) {
      if (!this.terse) this.line(label + amount(event));
      return;
    }
    const text = clean(label.padEnd(prefix.length + 20) + bar(event) + amount(event));
    process.stderr.write(`\r${text.slice(0, (process.stderr.columns || 80) - 1)}\x1b[K`);
    this.hasBar = true;
  };

  end(): void {
    this.clear();
    for (const [message, tables] of this.held) this.line(`warning: ${listSome(tables)}: ${message}`);
  }

  private clear(): void {
    if (this.hasBar) process.stderr.write('\r\x1b[K');
    this.hasBar = false;
  }

  private line(text: string): void {
    this.clear();
    process.stderr.write(`${clean(text)}\n`);
  }
}
