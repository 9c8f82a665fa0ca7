import {
  countByCode,
  type GameResult,
  NO_PLAINTEXT,
  playDeterministic,
  playFrequencyGame,
} from '../attack/frequency-game.js';
import { reasonOfMark } from '../cipher/stored-row.js';
import { profiledNames, storedProfile, storedRowCount } from '../manifest/manifest.js';
import { displayName } from '../postgres/sql.js';
import { lengthLeaks } from '../prepare/stored-columns.js';
import { type CodedColumn, CodedTableBuilder } from '../profile/memory/coded-table.js';
import { readStored, type Stored } from '../recover/read-stored.js';
import { IntList } from '../rows/int-list.js';
import type { Job } from '../runtime/job.js';
import type { JobReport } from '../runtime/options.js';
import { type AddedCounts, countsByReason, REASONS, totalOf } from '../scheme/plan.js';
import { inPasses, listLeaks, type Review, reviewOf } from './review.js';

export interface ColumnAudit extends Omit<GameResult, 'histogram'> {
  name: string;
  /** A constant column is exempt. */
  constant: boolean;
  ok: boolean;
  /** The share of source rows that hold the commonest value. */
  blindGuess: number;
  deterministic: Pick<GameResult, 'bestGuess' | 'recovered'>;
}

export interface AuditResult extends JobReport {
  /** Whether frequencies are hidden as promised, in every column. */
  ok: boolean;
  table: string;
  target: string;
  runId: string;
  alpha: number;
  rows: { source: number; added: number };
  added: AddedCounts;
  columns: ColumnAudit[];
  lengthClasses: { column: string; widths: number[] }[];
  leaks: string[];
  review?: Review;
}

/** Shares are ratios of counts, compared with a bound that was typed in decimal. */
const ROUNDING = 1e-9;

interface Played {
  stored: GameResult;
  deterministic: GameResult;
}

function play(cipher: CodedColumn, plain: CodedColumn, marks: Int32Array): Played {
  const frequencies = countByCode(cipher.codes, cipher.hashes.length);
  const plaintexts = new Int32Array(frequencies.length).fill(NO_PLAINTEXT);
  const realRows = new Int32Array(frequencies.length);
  const valueCounts = new Int32Array(plain.hashes.length);
  marks.forEach((mark, row) => {
    if (mark < 0) return;
    plaintexts[cipher.codes[row]!] = plain.codes[row]!;
    realRows[cipher.codes[row]!]!++;
    valueCounts[plain.codes[row]!]!++;
  });
  return {
    stored: playFrequencyGame({ frequencies, plaintexts, realRows }),
    deterministic: playDeterministic(valueCounts),
  };
}

async function playColumns(
  job: Job,
  stored: Stored,
  columns: number[],
  threads: number,
): Promise<{ played: Played[]; marks: Int32Array }> {
  const [cipher, plain] = [new CodedTableBuilder(columns), new CodedTableBuilder(columns)];
  const marks = new IntList();
  for await (const { fields, values, marks: batchMarks } of readStored(job, stored, { threads })) {
    cipher.add(fields);
    // Fakes are only in added rows, whose plaintext is not looked at.
    plain.add({ ...values, ends: values.ends.map((end, cell) => Math.max(end, values.starts[cell]!)) });
    for (const mark of batchMarks) marks.push(mark);
  }
  const plainColumns = plain.build().columns;
  return {
    played: cipher.build().columns.map((column, at) => play(column, plainColumns[at]!, marks.toArray())),
    marks: marks.toArray(),
  };
}

function judge(name: string, { stored, deterministic }: Played, sourceRows: number, alpha: number): ColumnAudit {
  const { bestGuess, onceGuess, repeatedGuess, recovered } = stored;
  const blindGuess = (deterministic.histogram.at(-1)?.frequency ?? 0) / Math.max(1, sourceRows);
  const constant = blindGuess === 1 || sourceRows === 0;
  const ok = constant || (repeatedGuess <= alpha + ROUNDING && onceGuess <= Math.max(alpha, blindGuess) + ROUNDING);
  const baseline = { bestGuess: deterministic.bestGuess, recovered: deterministic.recovered };
  return { name, constant, ok, bestGuess, onceGuess, repeatedGuess, recovered, blindGuess, deterministic: baseline };
}

export interface AuditSettings {
  /** The default is the bound that the table was encrypted with. */
  alpha?: number;
  review: boolean;
  threads: number;
}

export async function auditTable(
  job: Job,
  stored: Stored,
  { alpha: demanded, review, threads }: AuditSettings,
): Promise<AuditResult> {
  const { manifest } = stored;
  const alpha = demanded ?? manifest.settings.alpha;

  const passes = inPasses(manifest.columns.length, storedRowCount(stored));
  const played: Played[] = [];
  const byReason = REASONS.map(() => 0);
  await job.step('check', passes.length * storedRowCount(stored), async () => {
    for (const pass of passes) {
      const result = await playColumns(job, stored, pass, threads);
      if (played.length === 0) for (const mark of result.marks) if (mark < 0) byReason[reasonOfMark(mark)]!++;
      played.push(...result.played);
    }
  });

  const added = countsByReason((_, index) => byReason[index]!);
  const columns = manifest.columns.map(({ name }, index) => judge(name, played[index]!, manifest.rows.source, alpha));
  const keepsGroups = columns.some(({ constant, repeatedGuess }) => !constant && repeatedGuess > 0);
  const leaks = listLeaks(manifest.columns, manifest.rows.source, added, keepsGroups);
  const frequencies = played.map((game, index) => ({
    column: columns[index]!.name,
    before: game.deterministic.histogram,
    after: game.stored.histogram,
  }));
  return {
    ok: columns.every(({ ok }) => ok),
    table: displayName(manifest.source),
    target: displayName(stored.table),
    runId: manifest.runId,
    alpha,
    rows: { source: manifest.rows.source, added: totalOf(added) },
    added,
    columns,
    lengthClasses: lengthLeaks(manifest.columns),
    leaks,
    review: review ? reviewOf(storedProfile(manifest), profiledNames(manifest), frequencies, leaks) : undefined,
    ...job.report,
  };
}
