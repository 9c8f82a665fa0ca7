import { reasonOfMark } from '../cipher/stored-row.js';
import { displayName } from '../postgres/sql.js';
import { type CodedColumn, CodedTableBuilder } from '../profile/coded-table.js';
import { IntList } from '../rows/int-list.js';
import {
  countByCode,
  type GameResult,
  NO_PLAINTEXT,
  playDeterministic,
  playFrequencyGame,
} from '../scheme/frequency-game.js';
import { type AddedCounts, countsByReason, REASONS, totalOf } from '../scheme/plan.js';
import { type Job, runJob } from './job.js';
import type { EngineOptions, JobOptions, JobReport, KeyOptions, TableOptions } from './options.js';
import { engineSettings, PARSERS } from './settings.js';
import { loadKey } from './steps/load-key.js';
import { openStored } from './steps/open-stored.js';
import { profiledNames } from './steps/prepare.js';
import { readStored, type Stored, storedRowCount } from './steps/read-stored.js';
import { inPasses, listLeaks, type Review, reviewOf } from './steps/review.js';
import { lengthLeaks } from './steps/stored-columns.js';
import { storedProfile } from './steps/stored-profile.js';

export interface AuditOptions extends JobOptions, TableOptions, KeyOptions, Pick<EngineOptions, 'jobs'> {
  /** Hold the table to this bound instead of the one that it was encrypted with. */
  alpha?: number;
  /** Also give each column's frequencies, and list the FDs. */
  review?: boolean;
}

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

/** Plays the frequency game on the table as it is stored, and counts its added rows. */
export function audit(options: AuditOptions): Promise<AuditResult> {
  return runJob(options, async (job) => {
    const { jobs } = engineSettings(options);
    const demanded = options.alpha === undefined ? undefined : PARSERS.alpha(options.alpha);
    const stored = await openStored(job, options, await loadKey(job, options));
    const { manifest } = stored;
    const alpha = demanded ?? manifest.settings.alpha;

    const passes = inPasses(manifest.columns.length, storedRowCount(stored));
    const played: Played[] = [];
    const byReason = REASONS.map(() => 0);
    await job.step('check', passes.length * storedRowCount(stored), async () => {
      for (const pass of passes) {
        const result = await playColumns(job, stored, pass, jobs);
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
      review: options.review
        ? reviewOf(storedProfile(manifest), profiledNames(manifest), frequencies, leaks)
        : undefined,
      ...job.report,
    };
  });
}
