import { sql } from 'kysely';
import type { F2Error } from '../../../core/errors.js';
import { objectOf } from '../../../db/ddl/database/table-steps.js';
import {
  asOwnCode,
  attempt,
  attemptOnPath,
  OWN_SETTINGS_OF_REFRESH,
  ownValues,
  type Surroundings,
  untilSettled,
} from '../../../db/ddl/replay.js';
import type { Job } from '../../../db/job/job.js';
import type { Session } from '../../../db/postgres/session.js';
import { compile, displayName, tableId, type TableName } from '../../../db/postgres/sql.js';
import { withSettings } from '../../../db/postgres/transaction.js';
import { Builder } from './builder.js';
import { liftConstraints } from './lifted-constraints.js';
import { type Buildable, causeOf, Omissions } from './omissions.js';

const refreshOf = (view: string): string => `REFRESH MATERIALIZED VIEW ${view}`;

/**
 * The phases of every restore, of a database or of tables in place: what holds rows, the rows, and then whatever judges or
 * reads them. A function's body may need anything, so what fails is tried again in each later phase. The caller loads the
 * rows, and decides what becomes of `builder.failing`. Call its methods under the catalog's search path.
 */
export class Restoration {
  readonly omissions = new Omissions();
  readonly builder: Builder;
  private readonly lifted: Buildable[] = [];

  constructor(
    readonly job: Job,
    readonly session: Session,
    public surroundings: Surroundings,
    /** The materialized views to fill, in SQL. */
    private readonly populated: string[],
  ) {
    this.builder = new Builder(session, this.omissions);
  }

  build<T>(work: () => Promise<T>): Promise<T> {
    return this.job.step('write', undefined, () => asOwnCode(this.session, this.surroundings, work));
  }

  make(objects: Buildable[], quick = false): Promise<void> {
    return this.build(async () => {
      await this.builder.make(objects, quick);
      await this.builder.retry();
    });
  }

  /** A fallback for a load: a column's check or expression may read a view. */
  previewViews(): Promise<boolean> {
    return this.build(async () => {
      const { length } = this.builder.made;
      await this.builder.retry();
      return (await this.refreshViews()).size < this.populated.length || this.builder.made.length > length;
    });
  }

  /** A fallback for a load: the constraints that judge these tables' rows wait until all tables have theirs. */
  async liftConstraints(tables: TableName[]): Promise<boolean> {
    const lifted = await liftConstraints(this.session, tables, this.surroundings);
    this.lifted.push(...lifted);
    return lifted.length > 0;
  }

  makeAfterRows(objects: Buildable[]): Promise<void> {
    const unchecked = this.builder.made.flatMap(({ name, unchecked: texts = [] }) =>
      texts.map((text) => objectOf('CHECK CONSTRAINT', name, [text])),
    );
    return this.make([...this.lifted, ...unchecked, ...objects]);
  }

  /**
   * Gives access, statistics and views' rows, and makes NOT VALID the constraints that fail with one of `states`.
   * `adopted` were not made here, and yet get their comments, owners and grants.
   */
  finish(loaded: TableName[], states: RegExp, adopted: Buildable[] = []): Promise<void> {
    const { builder, omissions } = this;
    return this.build(async () => {
      await this.analyze(loaded.map((table) => [compile(tableId(table)).sql, displayName(table)]));
      await builder.giveAccess(adopted);
      let empty = await this.refreshViews();
      await builder.retry();
      await builder.makeNotValid(states);
      if ((await builder.giveAccess()) && empty.size > 0) empty = await this.refreshViews();
      await this.analyze(this.populated.flatMap((view) => (empty.has(view) ? [] : [[view, view]])));
      for (const [view, error] of empty) {
        const object = objectOf('MATERIALIZED VIEW', view, []);
        const warning = error && `The materialized view ${view} is not filled. ${error.problem}`;
        // A view is refreshed as its owner, so no other role would have fared better.
        const reason = error ? causeOf(error).reason : 'it is left out';
        if (error || [...builder.failing.keys()].some(({ name }) => name === view))
          omissions.leavePart(object, [refreshOf(view)], { reason }, warning);
      }
    });
  }

  /** Autovacuum would come to the tables only later, and never to a partitioned one. */
  private async analyze(relations: [id: string, label: string][]): Promise<void> {
    const { session, job } = this;
    if (relations.length === 0 || !(await attempt(session, `ANALYZE ${relations.map(([id]) => id).join(', ')}`)))
      return;
    for (const [id, label] of relations) {
      const error = await attemptOnPath(session, `ANALYZE ${id}`);
      if (error) job.note(`${label} has no statistics for the planner. ${error.problem}`);
    }
  }

  /** Returns those that are still empty, with the cause if they exist. A view is refreshed as its owner, so policies apply. */
  private async refreshViews(): Promise<Map<string, F2Error | undefined>> {
    const { session, populated } = this;
    if (populated.length === 0) return new Map();
    const missing = await session.query(sql<{ name: string }>`
      SELECT name FROM pg_catalog.unnest(${populated}::pg_catalog.text[]) AS name WHERE name NOT IN (
        SELECT pg_catalog.format('%I.%I', schemaname, matviewname) FROM pg_catalog.pg_matviews)`);
    const empty = new Map<string, F2Error | undefined>(missing.map(({ name }) => [name, undefined]));
    const views = populated.filter((view) => !empty.has(view));
    const settings = { ...ownValues(OWN_SETTINGS_OF_REFRESH, this.surroundings.settings), row_security: 'on' };
    const failures = await withSettings(session, settings, async () => {
      // One may read another through a function, and must not find rows from an earlier try there.
      await attempt(session, views.map((view) => `${refreshOf(view)} WITH NO DATA`).join(';\n'));
      return untilSettled(views, (view) => attemptOnPath(session, refreshOf(view)));
    });
    return new Map([...empty, ...failures]);
  }
}
