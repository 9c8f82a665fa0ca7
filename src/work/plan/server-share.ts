import { isLongBatch } from '../../core/rows/workspace.js';
import type { Scan } from './scan.js';

// How much of step 1 the auto engine asks of the server. Each query sorts the whole table, and once that spills to
// disk it takes ten times as long as the agent's answer, so a larger table gets fewer.

export function serverProofs(rowCount: number): number {
  return Math.max(1, Math.min(4, Math.floor(8_000_000 / rowCount)));
}

/** The MASs whose classes it is asked for, of those that the proofs have not already shown. */
export function serverClassQueries(rowCount: number, hadProofs: boolean): number {
  return Math.max(hadProofs ? 0 : 1, Math.min(4, Math.floor(1_000_000 / rowCount)));
}

/** The server's answers hold whole values, many at a time. So a table with very long ones is left to the agent, whatever the engine. */
export function mayAskServer({ columns }: Scan): boolean {
  return !columns.some(({ lengths }) => isLongBatch(lengths.longest));
}
