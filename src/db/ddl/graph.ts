// What depends on what, as pg_depend tells it: in the whole database, or around some relations.
import { sql } from 'kysely';
import type { Session } from '../postgres/session.js';
import { oidList } from '../postgres/sql.js';
import type { HiddenRead } from './hidden-reads.js';

/** An object, as `catalog:oid`. */
export type Key = string;

export const keyOf = (catalog: string, oid: number): Key => `${catalog}:${oid}`;
export const oidOf = (key: Key): number => Number(key.slice(key.indexOf(':') + 1));
export const isIn = (key: Key, ...catalogs: string[]): boolean => catalogs.includes(key.slice(0, key.indexOf(':')));

interface Edge {
  from: Key;
  /** The column of `from`, or 0. */
  column: number;
  to: Key;
  /** `pg_depend.deptype`. */
  type: string;
}

/**
 * pg_depend, less what does not bind: a serial column's sequence can stay behind, and inheritance can be undone. What
 * cannot be created apart from its table is marked as internal to it.
 */
const LINKS = sql`
  SELECT classid, objid, objsubid, refclassid, refobjid,
    CASE WHEN deptype = 'a' AND refclassid = 'pg_class'::regclass AND CASE classid
      WHEN 'pg_constraint'::regclass THEN (SELECT contype = 'n' OR contype = 'c' AND NOT conislocal AND NOT relispartition
                                           FROM pg_constraint k JOIN pg_class t ON t.oid = conrelid WHERE k.oid = objid)
      WHEN 'pg_attrdef'::regclass THEN (SELECT attgenerated <> '' FROM pg_attribute WHERE (attrelid, attnum) = (refobjid, refobjsubid))
      WHEN 'pg_class'::regclass THEN (SELECT relkind = 'i' AND (NOT indisvalid OR relnamespace::regnamespace::text ~ '^pg_toast')
                                      FROM pg_index JOIN pg_class i ON i.oid = indexrelid WHERE i.oid = objid)
    END THEN 'i'
    WHEN (classid, refclassid, deptype) = ('pg_constraint'::regclass, 'pg_type'::regclass, 'a') THEN 'i'
    ELSE deptype END AS deptype
  FROM pg_depend
  WHERE refobjid >= 16384 AND refclassid <> 'pg_namespace'::regclass
    AND NOT (classid = 'pg_class'::regclass AND refclassid = classid AND CASE deptype
      WHEN 'a' THEN (SELECT relkind = 'S' FROM pg_class WHERE oid = objid)
      WHEN 'n' THEN EXISTS (SELECT FROM pg_inherits WHERE inhrelid = objid AND inhparent = refobjid) ELSE false END)`;

const EDGE = sql`classid::regclass || ':' || objid AS from, objsubid AS column, refclassid::regclass || ':' || refobjid AS to, deptype AS type`;

/** OFFSET makes each step a look-up in an index, whatever the planner guesses of a recursive query. */
function listEdges(session: Session, roots: number[], hidden: HiddenRead[]): Promise<Edge[]> {
  return session.query(sql<Edge>`
    WITH RECURSIVE hidden AS MATERIALIZED (SELECT * FROM json_to_recordset(${JSON.stringify(hidden)}) AS h (catalog oid, object oid, relation oid)),
    links AS NOT MATERIALIZED (${LINKS} UNION ALL SELECT catalog, object, 0, 'pg_class'::regclass::oid, relation, 'n' FROM hidden),
    below (catalog, oid) AS (
      SELECT 'pg_class'::regclass::oid, unnest(${oidList(roots)})
      UNION SELECT next.* FROM below b, LATERAL (
        SELECT classid, objid FROM links WHERE (refclassid, refobjid) = (b.catalog, b.oid)
        UNION ALL SELECT refclassid, refobjid FROM links WHERE (classid, objid, deptype) = (b.catalog, b.oid, 'i') OFFSET 0) AS next
    ), around (catalog, oid) AS (
      TABLE below
      UNION SELECT next.* FROM around a, LATERAL (
        SELECT refclassid, refobjid FROM links WHERE (classid, objid) = (a.catalog, a.oid)
        UNION ALL SELECT classid, objid FROM links WHERE (refclassid, refobjid, deptype) = (a.catalog, a.oid, 'i') OFFSET 0) AS next
    )
    SELECT DISTINCT ${EDGE}
    FROM around a, LATERAL (SELECT * FROM links WHERE (classid, objid) = (a.catalog, a.oid) OFFSET 0) AS link`);
}

function addTo<Value>(map: Map<Key, Value[]>, key: Key, value: Value): void {
  if (!map.get(key)?.push(value)) map.set(key, [value]);
}

/** Its nodes are whole objects: a view with its rule and its row type, or a key with its index. */
export class DependencyGraph {
  private readonly wholes = new Map<Key, Key>();
  private readonly pieces = new Map<Key, Key[]>();
  private readonly outgoing = new Map<Key, Edge[]>();
  private readonly incoming = new Map<Key, Edge[]>();
  private readonly adopted = new Map<Key, Key[]>();
  readonly objects = new Set<Key>();

  private constructor(edges: Edge[]) {
    for (const { from, to, type } of edges) {
      if (type === 'i' && from !== to) this.wholes.set(from, to);
      this.objects.add(from).add(to);
    }
    for (const piece of this.wholes.keys()) addTo(this.pieces, this.nodeOf(piece), piece);
    for (const edge of edges) {
      const [from, to] = [this.nodeOf(edge.from), this.nodeOf(edge.to)];
      if (from === to) continue;
      addTo(this.incoming, to, edge);
      // A partitioned index or constraint is created after its partitions' own, so it is the one that uses them.
      if (edge.type === 'P' && !isIn(from, 'pg_trigger')) addTo(this.adopted, to, from);
      else addTo(this.outgoing, from, edge);
    }
  }

  static async around(session: Session, relations: number[], hidden: HiddenRead[]): Promise<DependencyGraph> {
    return new DependencyGraph(await listEdges(session, relations, hidden));
  }

  /** Here an extension is one node with its members, since one statement makes them all. */
  static async ofDatabase(session: Session): Promise<DependencyGraph> {
    const edges = await session.query(
      sql<Edge>`SELECT ${EDGE} FROM (${LINKS}) AS links ORDER BY objid, objsubid, refobjid, deptype`,
    );
    const members = new Set(edges.flatMap(({ from, type }) => (type === 'e' ? from : [])));
    return new DependencyGraph(
      edges.flatMap((edge) => (edge.type === 'e' ? { ...edge, type: 'i' } : members.has(edge.from) ? [] : edge)),
    );
  }

  nodeOf(object: Key): Key {
    const whole = this.wholes.get(object);
    return whole === undefined ? object : this.nodeOf(whole);
  }

  objectsOf(node: Key): Key[] {
    return [node, ...(this.pieces.get(node) ?? [])];
  }

  edgesTo(node: Key): Edge[] {
    return this.incoming.get(node) ?? [];
  }

  edgesFrom(node: Key): Edge[] {
    return this.outgoing.get(node) ?? [];
  }

  uses(node: Key): Key[] {
    return [...this.edgesFrom(node).map(({ to }) => this.nodeOf(to)), ...(this.adopted.get(node) ?? [])];
  }

  /** The nodes themselves, and all that they use to any depth. */
  above(nodes: Key[]): Set<Key> {
    const found = new Set(nodes);
    for (const node of found) for (const used of this.uses(node)) found.add(used);
    return found;
  }

  /** The nodes themselves, and all that uses them, without looking beyond a node that `passes` turns down. */
  below(nodes: Key[], passes: (node: Key) => boolean = () => true): Set<Key> {
    const found = new Set(nodes);
    for (const node of found) if (passes(node)) for (const { from } of this.edgesTo(node)) found.add(this.nodeOf(from));
    return found;
  }

  /** The given order, except that each node comes after those that it uses. */
  inOrder(nodes: Key[]): Key[] {
    const unplaced = new Set(nodes);
    const ordered: Key[] = [];
    const place = (node: Key): void => {
      if (!unplaced.delete(node)) return;
      this.uses(node).forEach(place);
      ordered.push(node);
    };
    nodes.forEach(place);
    return ordered;
  }
}
