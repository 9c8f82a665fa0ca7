// Keeps a run from destroying the last good copy: it decides whether the rows that go are kept, and stops or warns of a mass deletion.
import { refused } from '../../../core/errors.js';
import type { Root } from '../../../core/format/manifest/root.js';
import { formatCount } from '../../../core/limits.js';
import type { Job } from '../../../db/job/job.js';
import type { WriteRequest } from '../request.js';
import type { Revision } from './root-writer.js';
import { type Keep, keepsLatest, RESCUE_DAYS } from './retention.js';

/** In a smaller table, losing half of the rows is everyday work. */
const LEAST_ROWS = 100;

export class Safeguard {
  isMassDeletion = false;
  /** By table, the source rows that go. */
  readonly departed = new Map<string, number>();
  /** Whether rows that go are kept, however few. */
  readonly keepsAnyway: boolean;
  private readonly moves = new Set<boolean>();

  /** Among `several` tables, a later one may show that the rows of an earlier one are needed. */
  constructor(
    private readonly request: Pick<WriteRequest, 'command' | 'maxDelete'>,
    private readonly held: Root | undefined,
    private readonly keep: Keep,
    several: boolean,
  ) {
    const mayRescue = request.command === 'sync' && keep !== 'none';
    this.keepsAnyway = held !== undefined && ((mayRescue && several) || keepsLatest(held, keep, new Date()));
  }

  get history(): NonNullable<Revision['version']>['history'] {
    return !this.moves.has(false) ? 'all' : this.moves.has(true) ? 'some' : 'none';
  }

  /** Whether the count of a table's departing rows could stop the run, or warn. */
  watches(stored: number): boolean {
    return this.request.command === 'sync' && (stored >= LEAST_ROWS || this.request.maxDelete !== undefined);
  }

  /** Call it before any of the rows is deleted. */
  noteDepartures(job: Job, table: string, departing: number, stored: number): void {
    this.departed.set(table, departing);
    if (!this.watches(stored) || departing === 0) return;
    const { maxDelete } = this.request;
    const loss = `deletes or changes ${formatCount(departing)} of the ${formatCount(stored)} rows of ${table}`;
    if (maxDelete !== undefined && 100 * departing > maxDelete * stored)
      throw refused(
        'TOO_MANY_DELETIONS',
        `This sync ${loss}, which is more than --max-delete ${maxDelete}% allows. Nothing was changed.`,
        'If the source is right, run it with a higher --max-delete. If not, decrypt still gives the rows.',
      );
    if (stored < LEAST_ROWS || 2 * departing <= stored) return;
    this.isMassDeletion = this.keep !== 'none' && this.held !== undefined;
    job.warn(
      this.isMassDeletion
        ? `This sync ${loss}. The version before it is kept for at least ${RESCUE_DAYS} days: read it with --as-of ${this.held!.version}.`
        : `This sync ${loss}. Under --keep none, --as-of cannot bring them back.`,
    );
  }

  /** Whether rows that are about to be deleted must move to the history. */
  keepsRows(): boolean {
    const keeps = this.keepsAnyway || this.isMassDeletion;
    this.moves.add(keeps);
    return keeps;
  }
}
