/** The part of `pg.Pool` that f2-pg uses. Its clients must be the `pg` driver's. */
export interface Pool {
  connect(): Promise<{ release(destroy?: boolean): void }>;
  readonly options?: { readonly max?: number | undefined };
}

/** A connection string as psql reads it, or the caller's pool, which is left open. */
export type Database = string | Pool;
