import type { EngineSettings } from '../../db/job/settings.js';

const MiB = 2 ** 20;

/** The bytes that may stay in memory. What passes them goes to a scratch file, or is done another way. */
export interface Room {
  rows: number;
  hashes: number;
  /** For a table that is held as codes. */
  codes: number;
  /** For each question that the agent has open. */
  question: number;
}

/** Only the memory engine's room grows with the limit. The others stay small, whatever the table and the machine. */
const MOST: Record<EngineSettings['engine'], Room> = {
  memory: { rows: Infinity, hashes: Infinity, codes: Infinity, question: 32 * MiB },
  auto: { rows: 64 * MiB, hashes: 64 * MiB, codes: 640 * MiB, question: 6 * MiB },
  sql: { rows: 0, hashes: 16 * MiB, codes: 640 * MiB, question: 6 * MiB },
};

export function roomOf({ engine, memoryLimit }: EngineSettings): Room {
  const [limit, most] = [memoryLimit * MiB, MOST[engine]];
  return {
    rows: Math.min(most.rows, limit / 4),
    hashes: Math.min(most.hashes, limit / 4),
    codes: Math.min(most.codes, (3 * limit) / 4),
    question: Math.min(most.question, limit / 64),
  };
}
