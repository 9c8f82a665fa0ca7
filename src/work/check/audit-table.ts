import { CellLog } from '../../core/attack/cell-log.js';
import { playDeterministic } from '../../core/attack/frequency-game.js';
import { type Played, playGames } from '../../core/attack/play-games.js';
import { beatsBlindGuess, RowNumberGame } from '../../core/attack/row-number-game.js';
import { reasonOfMark } from '../../core/format/cipher/stored-row.js';
import type { Manifest } from '../../core/format/manifest/manifest-schema.js';
import { profiledNames, storedProfile, storedRowCount } from '../../core/format/manifest/manifest.js';
import { displayName } from '../../db/postgres/sql.js';
import { cellNames } from '../../db/provider/stored-rows.js';
import { lengthLeaks } from '../plan/stored-columns.js';
import type { Job } from '../../db/job/job.js';
import type { JobReport } from '../../db/job/options.js';
import { type AddedCounts, countsByReason, REASONS, totalOf } from '../../core/scheme/plan.js';
import { readStored, type Stored } from '../read/read-stored.js';
import { historyLeak, listLeaks, type Review, reviewOf } from './review.js';

export interface ColumnAudit {
  name: string;
  /** A constant column is exempt. */
  constant: boolean;
  ok: boolean;
  /** The best chance of naming a ciphertext's plaintext: the largest of the next three. */
  bestGuess: number;
  /** The same by frequency alone, for the ciphertexts that occur once and for those that repeat. */
  onceGuess: number;
  repeatedGuess: number;
  /** The same for those that repeat, by their whole pattern. */
  patternGuess: number;
  /** The share of the source's cells that the best guess at every frequency gets right, and that at every pattern. */
  recovered: number;
  patternRecovered: number;
  /** How many patterns there are, and how many ciphertexts have one that is guessed at over alpha. */
  patterns: number;
  exposed: number;
  /** The share of source rows that hold the commonest value. */
  blindGuess: number;
  /** The share of the source's cells that can be guessed from the rows numbered just before theirs. */
  rowNumberRecovered: number;
  /** Whether that clearly beats the blind guess. It does not fail the audit: no promise covers a history of syncs. */
  toldByRowNumbers: boolean;
  /** Guessing by frequency, had the column been encrypted deterministically. */
  deterministic: { bestGuess: number; recovered: number };
}

export interface AuditResult extends JobReport {
  /** Whether frequencies are hidden as promised, in every column. */
  ok: boolean;
  /** If they are not: what to do. */
  remedy?: string;
  table: string;
  target: string;
  runId: string;
  alpha: number;
  /** The FDs and keys are exact up to this many columns, or all are if it is null. */
  maxLhs: number | null;
  rows: { source: number; added: number };
  added: AddedCounts;
  columns: ColumnAudit[];
  lengthClasses: { column: string; widths: number[] }[];
  /** Whether the sample of `--near-fds` is stored beside the table. */
  nearSample: boolean;
  leaks: string[];
  review?: Review;
}

/** Shares are ratios of counts, compared with a bound that was typed in decimal. */
const ROUNDING = 1e-9;

/** `byRowNumber` counts cells. */
type Attacked = Played & { byRowNumber: number };

function judge(name: string, played: Attacked, sourceRows: number, alpha: number): ColumnAudit {
  const { plain, once, repeated, byPattern, byRowNumber } = played;
  const share = (cells: number): number => cells / Math.max(1, sourceRows);
  const blindGuess = share(plain.at(-1)?.frequency ?? 0);
  const constant = blindGuess === 1 || sourceRows === 0;
  // A pattern includes the frequency, but the ciphertext of a constant column has none.
  const patternGuess = Math.max(byPattern.guess, repeated.guess);
  const deterministic = playDeterministic(plain);
  return {
    name,
    constant,
    ok: constant || (patternGuess <= alpha + ROUNDING && once.guess <= Math.max(alpha, blindGuess) + ROUNDING),
    bestGuess: Math.max(once.guess, patternGuess),
    onceGuess: once.guess,
    repeatedGuess: repeated.guess,
    patternGuess,
    recovered: share(once.cells + repeated.cells),
    patternRecovered: share(once.cells + Math.max(byPattern.cells, repeated.cells)),
    patterns: byPattern.patterns,
    exposed: byPattern.exposed,
    blindGuess,
    rowNumberRecovered: share(byRowNumber),
    toldByRowNumbers: beatsBlindGuess(share(byRowNumber), blindGuess, sourceRows),
    deterministic: { bestGuess: deterministic.guess, recovered: share(deterministic.cells) },
  };
}

function remedyFor({ definition, settings }: Manifest, alpha: number): string {
  const stricter = alpha < settings.alpha ? `, with --alpha ${alpha}` : '';
  const again = definition ? 'Decrypt it in place, then encrypt it again' : 'Encrypt it again';
  return `${again}${stricter}. That cannot take back what the provider has already seen.`;
}

/** Reads the stored table once, and then attacks it. */
function attack(
  job: Job,
  stored: Stored,
  alpha: number,
  threads: number,
): Promise<{ played: Attacked[]; added: AddedCounts }> {
  const rowCount = storedRowCount(stored);
  const columnCount = cellNames(stored.manifest).length;
  return job.step('check', 2 * rowCount, async () => {
    const cells = new CellLog(columnCount, rowCount);
    const numbered = new RowNumberGame(columnCount, stored.manifest.rows.nextNumber);
    try {
      const byReason = REASONS.map(() => 0);
      for await (const { fields, values, numbers, marks } of readStored(job, stored, { threads })) {
        cells.add(fields, values, marks);
        numbered.add(values, numbers, marks);
        for (const mark of marks) if (mark < 0) byReason[reasonOfMark(mark)]!++;
      }
      let playedCells = 0;
      const playedRows = (): number => Math.floor(playedCells / columnCount);
      const played = await playGames(cells, alpha + ROUNDING, (count) => {
        const before = playedRows();
        playedCells += count;
        return job.advance(playedRows() - before);
      });
      const attacked: Attacked[] = [];
      for (const [column, games] of played.entries()) {
        attacked.push({ ...games, byRowNumber: numbered.play(column) });
        await job.pause();
      }
      return { played: attacked, added: countsByReason((_, index) => byReason[index]!) };
    } finally {
      cells.close();
      numbered.close();
    }
  });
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

  const { played, added } = await attack(job, stored, alpha, threads);
  const columns = cellNames(manifest).map((name, index) => judge(name, played[index]!, manifest.rows.source, alpha));
  const keepsGroups = columns.some(({ constant, repeatedGuess }) => !constant && repeatedGuess > 0);
  const nearSample = manifest.nearSample !== undefined;
  const told = columns.flatMap(({ name, toldByRowNumbers }) => (toldByRowNumbers ? name : []));
  const leaks = [
    ...listLeaks({ ...manifest, nearSample }, manifest.rows.source, added, keepsGroups),
    // A delta always records which numbers have left, even if none has.
    ...(manifest.departed === undefined && told.length === 0 ? [] : [historyLeak(told)]),
  ];
  const frequencies = played.map((game, index) => ({
    column: columns[index]!.name,
    before: game.plain,
    after: game.stored,
  }));
  const ok = columns.every((column) => column.ok);
  return {
    ok,
    remedy: ok ? undefined : remedyFor(manifest, alpha),
    table: displayName(manifest.source),
    target: displayName(stored.table),
    runId: manifest.runId,
    alpha,
    maxLhs: manifest.maxLhs ?? null,
    rows: { source: manifest.rows.source, added: totalOf(added) },
    added,
    columns,
    lengthClasses: lengthLeaks(manifest.columns),
    nearSample,
    leaks,
    review: review ? reviewOf(storedProfile(manifest), profiledNames(manifest), frequencies, leaks) : undefined,
    ...job.report,
  };
}
