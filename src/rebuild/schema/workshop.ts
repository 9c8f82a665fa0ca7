import { sql } from 'kysely';
import { F2Error } from '../../errors.js';
import type { Session } from '../../postgres/session.js';
import { quoteName } from '../../postgres/sql.js';
import { inSavepoint, serverFacts, setLocal, useCatalogSearchPath } from '../../postgres/transaction.js';

/** Lack of room, a lost lock or a broken server says nothing about the statement that met it. */
const isOfStatement = (error: unknown): error is F2Error =>
  error instanceof F2Error &&
  error.sqlState !== undefined &&
  !error.transient &&
  !/^(57|58030|XX)/.test(error.sqlState);

/**
 * The transaction that a schema is restored in. Its search path is the source's, because a function's body and an
 * IS DISTINCT FROM do not say which schema they mean.
 */
export class Workshop {
  private constructor(
    readonly session: Session,
    private readonly schema: string,
    private readonly path: string,
    private readonly role: string,
  ) {}

  static async open(session: Session, schema: string, searchPath: string[]): Promise<Workshop> {
    // This database's own event triggers expect the role's path.
    const own = (await serverFacts(session)).searchPath.trim().replace(/^""$/, '');
    const path = [...searchPath.map(quoteName), own].filter(Boolean).join(', ');
    const { role } = await session.one(sql<{ role: string }>`SELECT current_setting('role') AS role`);
    const shop = new Workshop(session, schema, path, role);
    await session.execute(setLocal({ check_function_bodies: 'off' }));
    await shop.useUsualStorage();
    await shop.usePath();
    return shop;
  }

  async usePath(): Promise<void> {
    await this.session.query(sql`SELECT pg_catalog.set_config('search_path', ${this.path}, true)`);
  }

  useUsualStorage(): Promise<void> {
    return this.session.execute(setLocal({ default_tablespace: '', default_table_access_method: 'heap' }));
  }

  async onCatalogPath<T>(work: (session: Session) => Promise<T>): Promise<T> {
    await useCatalogSearchPath(this.session);
    const result = await work(this.session);
    await this.usePath();
    return result;
  }

  /** Returns the server's objection, if it has one. The work is then undone. */
  async attempt(work: string | ((session: Session) => Promise<void>)): Promise<F2Error | undefined> {
    const { session } = this;
    try {
      await inSavepoint(session, true, () => (typeof work === 'string' ? session.execute(work) : work(session)));
      return undefined;
    } catch (error) {
      if (isOfStatement(error)) return error;
      throw error;
    }
  }

  /** For a statement that may take another role. */
  attemptInRole(statement: string): Promise<F2Error | undefined> {
    return this.attempt(`${statement}; ${setLocal({ role: this.role })}`);
  }

  /**
   * From version 17 on, building an index or filling a view hides the search path from the functions that it calls.
   * So on a second attempt they have it as a setting of their own, for the while.
   */
  async attemptOnPath(statement: string): Promise<F2Error | undefined> {
    const error = await this.attempt(statement);
    if (
      !/^(42883|42P01|42704)$/.test(error?.sqlState ?? '') ||
      !/^(CREATE (UNIQUE )?INDEX|REFRESH|ALTER TABLE)/.test(statement)
    )
      return error;
    return this.attempt(async (session) => {
      const functions = await session.query(sql<{ name: string }>`
        SELECT p.oid::pg_catalog.regprocedure::text AS name
        FROM pg_catalog.pg_proc p JOIN pg_catalog.pg_namespace n ON n.oid = pronamespace
        WHERE nspname = ${this.schema} AND prokind = 'f' AND pg_catalog.pg_has_role(proowner, 'USAGE')
          AND NOT EXISTS (SELECT FROM pg_catalog.unnest(proconfig) AS setting WHERE setting LIKE 'search_path=%')
          AND NOT EXISTS (SELECT FROM pg_catalog.pg_depend WHERE (classid, objid, deptype) = (p.tableoid, p.oid, 'e'))`);
      const each = (change: string): string[] => functions.map(({ name }) => `ALTER FUNCTION ${name} ${change}`);
      await session.execute(
        [...each('SET search_path FROM CURRENT'), statement, ...each('RESET search_path')].join('; '),
      );
    });
  }
}
