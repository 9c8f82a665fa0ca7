import { sql } from 'kysely';
import type { Session } from '../../postgres/session.js';

/** The OIDs of catalogs, which are the same on every server. */
export const CATALOGS = {
  relation: 1259,
  default: 2604,
  cast: 2605,
  constraint: 2606,
  schema: 2615,
  extension: 3079,
  eventTrigger: 3466,
  transform: 3576,
  publishedTable: 6106,
} as const;

type Catalog = keyof typeof CATALOGS;

/** An object's key is the OID of its catalog, a slash, and its own OID. */
export const keyOf = (catalog: Catalog, oid: number): string => `${CATALOGS[catalog]}/${oid}`;

export const isIn = (key: string, ...catalogs: Catalog[]): boolean =>
  catalogs.some((catalog) => key.startsWith(`${CATALOGS[catalog]}/`));

export const oidOf = (key: string): number => Number(key.split('/')[1]);

interface Edge {
  object: string;
  other: string;
  /** `within`: made by the other's own statement. `attached`: goes when the other goes, as an index does. */
  tie: 'within' | 'attached' | 'needs';
}

class Links {
  private readonly sets = new Map<string, Set<string>>();

  add(from: string, to: string): void {
    this.sets.set(from, (this.sets.get(from) ?? new Set<string>()).add(to));
  }

  of(from: string): string[] {
    return [...(this.sets.get(from) ?? [])];
  }
}

/** What depends on what among the database's own objects, each taken whole: a view with its rule, an extension with its members. */
export class Dependencies {
  readonly needs = new Links();
  readonly neededBy = new Links();
  readonly holders = new Links();
  readonly attachments = new Links();
  private readonly containers = new Map<string, string>();

  private constructor(edges: Edge[]) {
    for (const { object, other, tie } of edges) if (tie === 'within') this.containers.set(object, other);
    for (const edge of edges) {
      const [object, other] = [this.whole(edge.object), this.whole(edge.other)];
      const isMember = object !== edge.object && isIn(object, 'extension');
      if (object === other || isMember) continue;
      (edge.tie === 'attached' ? this.holders : this.needs).add(object, other);
      (edge.tie === 'attached' ? this.attachments : this.neededBy).add(other, object);
    }
  }

  static async read(session: Session): Promise<Dependencies> {
    const edges = await session.query(sql<Edge>`
      SELECT classid || '/' || objid AS object, refclassid || '/' || refobjid AS other,
             CASE WHEN deptype IN ('i', 'e') THEN 'within'
                  WHEN (classid, refclassid, deptype) = ('pg_constraint'::regclass, 'pg_type'::regclass, 'a') THEN 'within'
                  -- Before PostgreSQL 15, a generated column is recorded as going with the functions that it calls.
                  WHEN classid = 'pg_class'::regclass AND objsubid > 0 THEN 'needs'
                  WHEN deptype = 'a' THEN 'attached' ELSE 'needs' END AS tie
      FROM pg_depend
      WHERE objid >= 16384 AND (classid, objid) <> (refclassid, refobjid)
        AND (refobjid >= 16384 OR refobjid IN (SELECT oid FROM pg_namespace WHERE nspname = 'public'))
      ORDER BY objid, refobjid, deptype`);
    return new Dependencies(edges);
  }

  /** The object whose statement makes this one. */
  whole(key: string): string {
    const container = this.containers.get(key);
    return container === undefined ? key : this.whole(container);
  }
}
