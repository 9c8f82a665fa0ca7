// The stored rows of a table's current run, as f2.reconcile and the next delta need them.
import { sql } from 'kysely';
import type { Session } from '../postgres/session.js';
import { type Block, type BlockSpan, ROW_DIGEST_BYTES } from './block-digests.js';
import { inChunks } from './in-chunks.js';

export interface RunBlocks {
  /** What is left of the blocks of the run before. */
  inherited: BlockSpan[];
  written: Iterable<Block>;
}

export async function saveBlocks(session: Session, runId: string, { inherited, written }: RunBlocks): Promise<void> {
  const hex = (bytes?: Buffer): string => (bytes ? `\\\\x${bytes.toString('hex')}` : '\\N');
  const lineOf = ({ first, last, gaps, digest, rows }: Block): string =>
    `${[runId, first, last, `{${gaps.join()}}`, hex(digest), hex(rows?.hashes), hex(rows?.digests), !digest && !rows].join('\t')}\n`;
  function* lines(): Generator<Buffer> {
    yield* inChunks(inherited, lineOf);
    yield* inChunks(written, lineOf);
  }
  const columns = sql`run_id, first_row, last_row, gaps, digest, row_hashes, row_digests, is_inherited`;
  await session.copyIn(sql`COPY f2._stored_blocks (${columns}) FROM STDIN`, lines());
}

/** Hands runs that have succeeded the blocks that they inherit. Their hashes stay where they are on disk. */
export async function passOnBlocks(session: Session, runIds: string[]): Promise<void> {
  await session.query(sql`
    WITH left_over AS (DELETE FROM f2._stored_blocks WHERE run_id = ANY (${runIds}) AND is_inherited RETURNING run_id, first_row, gaps)
    UPDATE f2._stored_blocks b SET run_id = l.run_id, gaps = l.gaps, digest = CASE WHEN b.gaps = l.gaps THEN b.digest END
    FROM left_over l JOIN f2._runs r USING (run_id) WHERE (b.run_id, b.first_row) = (r.previous_run_id, l.first_row)`);
}

export function listBlockSpans(session: Session, runId: string): Promise<BlockSpan[]> {
  return session.query(sql<BlockSpan>`
    SELECT first_row AS first, last_row AS last, to_json(gaps) AS gaps FROM f2.stored_blocks WHERE run_id = ${runId}`);
}

export interface DigestBlock {
  first: number;
  last: number;
  digests: Buffer;
}

/** A run's blocks that have their rows' digests, rising. */
export function readRowDigests(session: Session, runId: string): AsyncGenerator<DigestBlock[]> {
  const blocks = sql<DigestBlock>`
    SELECT first_row AS first, last_row AS last, row_digests AS digests FROM f2._stored_blocks
    WHERE run_id = ${runId} AND length(row_digests) = ${sql.lit(ROW_DIGEST_BYTES)} * (last_row - first_row + 1)
    ORDER BY first_row`;
  return session.cursor(blocks, 100);
}
