// Puts a schema's objects in the order of their making, with what they need from elsewhere.
import type { SchemaDefinition, SchemaObject } from '../../manifest/schema-definition.js';
import type { Session } from '../../postgres/session.js';
import { type Described, describeObjects } from './catalog-objects.js';
import { type Dependencies, isIn } from './dependencies.js';

/** One step of a restore, from pg_dump or from a table's catalog entries. */
export interface Part {
  /** Of the object that it makes, if it makes one. */
  key?: string;
  object: SchemaObject;
  /** The keys of what must be there first. */
  needs: string[];
  /** It belongs to the whole database, as a foreign server does. */
  isGlobal?: boolean;
}

export interface Outline {
  beforeRows: Part[];
  afterRows: Part[];
  /** What is wanted even if no part needs it. It is described from the catalog. */
  wanted: string[];
}

export type Assembled = Pick<SchemaDefinition, 'beforeRows' | 'afterRows' | 'neighbours' | 'required'> & {
  /** Of all that the objects make. */
  keys: string[];
};

export class Assembly {
  private readonly described = new Map<string, Described>();
  private readonly placed = new Set<string>();
  /** By key. */
  private readonly neighbours = new Map<string, string>();
  private readonly given = new Set<string>();

  constructor(
    private readonly session: Session,
    private readonly graph: Dependencies,
    /** The key of the schema. */
    private readonly home: string,
  ) {}

  async assemble({ beforeRows, afterRows, wanted }: Outline): Promise<Assembled> {
    const parts = [...beforeRows, ...afterRows];
    for (const { key } of parts) if (key) this.given.add(key);
    const shared = parts.flatMap(({ key, isGlobal }) => (key && (isGlobal || this.isUsedElsewhere(key)) ? key : []));
    await this.describe([this.home, ...wanted, ...parts.flatMap(({ needs }) => needs)], shared);

    const before = this.place([this.home, ...wanted.filter((key) => isIn(key, 'extension'))]);
    before.push(...beforeRows.flatMap((part) => this.placePart(part)));
    before.push(...this.place(wanted));
    const after = afterRows.flatMap((part) => this.placePart(part));
    const required = beforeRows
      .flatMap(({ key, object }) => (key && object.kind === 'TABLE' ? this.graph.needs.of(key) : []))
      .flatMap((key) => this.neighbours.get(key) ?? []);
    const made = [...this.placed].filter((key) => this.described.get(key)?.object);
    return {
      beforeRows: before,
      afterRows: after,
      neighbours: [...this.neighbours.values()].sort(),
      required: [...new Set(required)].sort(),
      keys: [...this.given, ...made],
    };
  }

  /** Whether an object of another schema needs it, so that the record of that schema may hold it too. */
  private isUsedElsewhere(key: string): boolean {
    const users = new Set(this.graph.neededBy.of(key));
    for (const user of users) {
      if (!this.isAtHome(user)) return true;
      if (!isIn(user, 'relation')) for (const next of this.graph.neededBy.of(user)) users.add(next);
    }
    return false;
  }

  private isAtHome(key: string): boolean {
    return [key, ...this.graph.holders.of(key)].some((object) => this.graph.needs.of(object).includes(this.home));
  }

  private async describe(needed: string[], shared: string[]): Promise<void> {
    const isNew = (key: string): boolean => !this.given.has(key) && !this.described.has(key);
    for (let keys = [...shared, ...needed.filter(isNew)]; keys.length > 0;) {
      const found = await describeObjects(this.session, [...new Set(keys)]);
      for (const described of found) this.described.set(described.key, described);
      keys = found.flatMap(({ key, object }) => (object ? this.graph.needs.of(key) : [])).filter(isNew);
    }
  }

  private placePart({ key, object, needs, isGlobal = false }: Part): SchemaObject[] {
    const described = key === undefined ? undefined : this.described.get(key);
    const shared = described && (isGlobal || described.object) && this.sharing(described, !isGlobal);
    return [...this.place(needs), shared ? { ...object, shared } : object];
  }

  /** Those of `keys` that are not yet placed, each after what it needs. */
  private place(keys: string[]): SchemaObject[] {
    return keys.flatMap((key) => {
      const described = this.described.get(key);
      if (!described || this.given.has(key) || this.placed.has(key)) return [];
      this.placed.add(key);
      if (!described.object) {
        this.neighbours.set(key, described.label);
        return [];
      }
      const isOwn = this.isAtHome(key) && !isIn(key, 'extension');
      const shared = !isOwn || this.isUsedElsewhere(key) ? this.sharing(described, isOwn) : undefined;
      return [...this.place(this.graph.needs.of(key)), { ...described.object, shared }];
    });
  }

  private sharing({ address, object }: Described, isOwn: boolean): SchemaObject['shared'] {
    return { address, sql: object?.sql, isOwn };
  }
}
