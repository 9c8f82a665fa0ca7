// Everything that would go if some relations were dropped, as parts that can be created again.
import { createHash } from 'node:crypto';
import type { Access } from '../../core/format/manifest/definition-schema.js';
import { listGrants } from '../postgres/grants.js';
import { RESERVED_PREFIX } from '../postgres/names.js';
import type { Session } from '../postgres/session.js';
import { displayName, type TableName } from '../postgres/sql.js';
import { listFamily, type Member } from './family.js';
import { DependencyGraph, isIn, type Key, keyOf, oidOf } from './graph.js';
import { listHiddenReads } from './hidden-reads.js';
import { describeColumn, describeObjects, type ObjectFacts } from './objects.js';
import { linkOf, listHeirs } from './kinds/inheritance.js';
import {
  type FoundPart,
  listRows,
  MARK,
  type CatalogRow,
  type CatalogRows,
  type Placeholder,
  quoted,
} from './kinds/kind.js';
import { KINDS } from './kinds/all-kinds.js';

/** What a relation's own columns bring along. */
export type MemberFacts = Required<Pick<FoundPart, 'needs' | 'schemas' | 'calls'>> & { comments: string[] };

export interface Survey {
  family: Member[];
  members: Map<number, MemberFacts>;
  /** In an order in which they can be created. */
  parts: FoundPart[];
  /** What could not be put back, described for a person. */
  obstacles: string[];
  /** The members and the parts, with all their pieces. */
  objects: Set<Key>;
}

const relationKey = (oid: number): Key => keyOf('pg_class', oid);

export function distinctNames(tables: TableName[]): TableName[] {
  const byName = new Map(tables.map(({ schema, name }) => [displayName({ schema, name }), { schema, name }]));
  return [...byName.keys()].sort().map((name) => byName.get(name)!);
}

async function accessOf(session: Session, { relation, routine }: CatalogRow['detail']): Promise<Access | undefined> {
  if (routine) return { relation: routine, isRoutine: true, grants: await listGrants(session, routine, 'ROUTINE') };
  return relation === undefined ? undefined : { relation, grants: await listGrants(session, relation) };
}

/** Casting the reason to boolean raises an error that quotes it, and needs no function of ours. */
function placeholderFor(label: string, awaited: TableName[]): Placeholder {
  const reason = `${MARK}${label} is set aside while a table that it needs is encrypted in place (${awaited.map(displayName).join(', ')})`;
  return {
    name: RESERVED_PREFIX + createHash('sha256').update(label).digest('hex').slice(0, 16),
    fails: `CAST(CAST(${quoted(reason)} AS pg_catalog.text) AS boolean)`,
  };
}

class Surveyor {
  private readonly memberKeys: Set<Key>;
  /** The members, their dependents, and the first obstacle on each path. */
  private readonly reached: Set<Key>;

  constructor(
    private readonly session: Session,
    private readonly family: Member[],
    private readonly graph: DependencyGraph,
    private readonly facts: Map<Key, ObjectFacts>,
    private readonly rows: CatalogRows,
  ) {
    this.memberKeys = new Set(family.map(({ oid }) => relationKey(oid)));
    this.reached = graph.below([...this.memberKeys], (node) => this.isKnown(node));
  }

  async survey(): Promise<Survey> {
    const { session, family, graph } = this;
    const parts: FoundPart[] = [];
    for (const node of graph.inOrder([...this.rows.keys()].filter((node) => this.reached.has(node))))
      parts.push(await this.partOf(node));
    const roots = family.flatMap(({ oid, root }) => (oid === root ? [oid] : []));
    return {
      family,
      members: new Map(family.map(({ oid }) => [oid, this.factsOf(relationKey(oid))])),
      parts: [...parts, ...(await listHeirs(session, roots)).map(linkOf)],
      obstacles: await this.listObstacles(),
      objects: new Set([...this.reached].flatMap((node) => graph.objectsOf(node))),
    };
  }

  private isKnown(node: Key): boolean {
    return this.memberKeys.has(node) || this.rows.has(node);
  }

  private isOutside(node: Key): boolean {
    const row = this.rows.get(node)?.row;
    return (
      row !== undefined && (row.detail.isOutside !== undefined || !this.memberKeys.has(relationKey(row.host ?? 0)))
    );
  }

  /** A query on a table reads its heirs too, unless the table is only what the node is on. */
  private needsOf(start: Key): TableName[] {
    const needs: TableName[] = [];
    for (const node of this.graph.above([start])) {
      const { table } = this.facts.get(node)!;
      if (table) needs.push(table);
      if (table || isIn(node, 'pg_constraint')) continue;
      const host = relationKey(this.rows.get(node)?.row.host ?? 0);
      for (const used of this.graph.uses(node)) if (used !== host) needs.push(...this.facts.get(used)!.heirs);
    }
    return distinctNames(needs);
  }

  private factsOf(node: Key): MemberFacts {
    const used = this.graph.edgesFrom(node).map(({ to }) => this.facts.get(to)!);
    const called = used.filter(({ schema }) => schema !== null);
    return {
      needs: this.needsOf(node),
      schemas: [...new Set(called.map(({ schema }) => schema!))].sort(),
      calls: [...new Set(called.map(({ label }) => label))].sort(),
      comments: this.graph
        .objectsOf(node)
        .flatMap((object) => this.facts.get(object)!.comments)
        .sort(),
    };
  }

  private async partOf(node: Key): Promise<FoundPart> {
    const { kind, row } = this.rows.get(node)!;
    const { label, address } = this.facts.get(node)!;
    const { comments, ...facts } = this.factsOf(node);
    const access = await accessOf(this.session, row.detail);
    const isShare = row.drop.length === 0;
    const hostNeeds = row.host === null ? [] : this.needsOf(relationKey(row.host));
    const awaited = facts.needs.filter((table) => !hostNeeds.some((own) => displayName(own) === displayName(table)));
    const standIn = !isShare && awaited.length > 0 && kind.standIn?.(row, placeholderFor(label, awaited), access);
    // The rest goes with its table.
    const goesFirst = [...this.graph.above([node])].some((used) => this.reached.has(used) && this.isOutside(used));
    return {
      label,
      ...facts,
      isOutside: this.isOutside(node),
      isShare,
      isOurs: address.names.at(-1)?.startsWith(RESERVED_PREFIX),
      statements: [...row.statements, ...comments],
      drop: goesFirst ? row.drop : [],
      ...(row.detail.mayNotHold && { mayNotHold: true }),
      ...(row.detail.refresh && { refresh: row.detail.refresh }),
      ...(access && { access }),
      ...(standIn && { standIn: { ...standIn, needs: hostNeeds } }),
    };
  }

  /** A column is a table's data, and cannot be set aside. Nor can it wait for another table to be decrypted. */
  private async listObstacles(): Promise<string[]> {
    const obstacles = new Set<string>();
    const rootOf = new Map(this.family.map(({ oid, root }) => [relationKey(oid), root]));
    for (const node of [...this.reached].filter((node) => this.isKnown(node))) {
      for (const { label, ties } of this.graph.objectsOf(node).map((object) => this.facts.get(object)!))
        for (const tie of ties) obstacles.add(`the tie between ${label} and ${tie}`);
      for (const { from, column } of this.graph.edgesTo(node)) {
        const user = this.graph.nodeOf(from);
        if (this.rows.has(user) || (rootOf.has(user) && rootOf.get(user) === rootOf.get(node))) continue;
        obstacles.add(
          column > 0 ? await describeColumn(this.session, oidOf(from), column) : this.facts.get(from)!.label,
        );
      }
    }
    return [...obstacles].sort();
  }
}

/** Call it under the catalog's search path. With `certain`, it leaves out what only seems to read them. */
export async function survey(session: Session, relations: number[], certain = false): Promise<Survey> {
  const family = await listFamily(session, relations);
  const oids = family.map(({ oid }) => oid);
  const graph = await DependencyGraph.around(session, oids, certain ? [] : await listHiddenReads(session));
  const members = new Set(oids.map(relationKey));
  const dependents = [...graph.below([...members])].filter((node) => !members.has(node));
  const facts = await describeObjects(session, new Set([...members, ...graph.objects]));
  return new Surveyor(session, family, graph, facts, await listRows(session, KINDS, dependents)).survey();
}
