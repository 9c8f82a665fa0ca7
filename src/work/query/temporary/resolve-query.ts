import { sql } from 'kysely';
import { refused } from '../../../core/errors.js';
import type { Job } from '../../../db/job/job.js';
import { describeRelations } from '../../../db/postgres/catalog.js';
import { RESERVED_PREFIX, type SpelledName } from '../../../db/postgres/names.js';
import { type Edit, type Parser, wordOf } from '../../../db/postgres/parser.js';
import type { Session } from '../../../db/postgres/session.js';
import { displayName, quoteName, type TableName } from '../../../db/postgres/sql.js';
import { serverFacts } from '../../../db/postgres/transaction.js';
import type { StoredTable } from '../copy/stored-contents.js';
import { invalidQuery, Rewritten } from '../sql/sql-text.js';
import { neededColumns, type ParsedSelect, parseSelect, type Reference } from './parse-select.js';
import type { FoundView, StoredNames } from './stored-names.js';

// Points a query's stored names at temporary relations. Their names are ours, so they hide nothing that is live.

/** A stored table that a query reads. */
export interface Input extends StoredTable {
  temporary: string;
  needed: Set<string>;
}

export interface Resolved {
  query: Rewritten;
  inputs: Input[];
  /** Each after those that it reads. */
  views: { temporary: string; select: string }[];
  /** The schemas of the role's search path, and then any others in which a bare name was found. */
  path: string[];
  liveTables: TableName[];
  namesCatalog: boolean;
  /** Whether a view stands for a table. */
  hasStandIn: boolean;
  hashPartition?: TableName;
}

type Found = [TableName, StoredTable | FoundView];

const isCatalog = (schema: string): boolean => schema.startsWith('pg_') || schema === 'information_schema';

/** The role's search path as it is written, since the database may lack its schemas. */
export async function listPath(parser: Parser, session: Session): Promise<string[]> {
  const { searchPath } = await serverFacts(session);
  const { role } = await session.one(sql<{ role: string }>`SELECT current_user AS role`);
  const schemas = (parser.tokens(searchPath) ?? []).map(wordOf).filter((word) => word !== ',');
  return schemas.map((schema) => (schema === '$user' ? role : schema));
}

class Resolver {
  readonly resolved: Omit<Resolved, 'query'>;
  /** By view. Undefined while it is being resolved. */
  private readonly viewNames = new Map<string, string | undefined>();
  private count = 0;

  constructor(
    private readonly job: Job,
    private readonly parser: Parser,
    private readonly source: Session,
    private readonly stored: StoredNames,
    private readonly path: string[],
  ) {
    this.resolved = { inputs: [], views: [], path: [...path], liveTables: [], namesCatalog: false, hasStandIn: false };
  }

  async rewrite(parsed: ParsedSelect): Promise<Rewritten> {
    const edits: Edit[] = [];
    const qualifiers = new Map<string, string>();
    for (const reference of parsed.references) {
      const [table, found] = (await this.find(reference)) ?? [];
      if (!table || !found) continue;
      const view = 'manifest' in found ? await this.viewFor(found, reference) : found;
      const temporary = view ? await this.addView(table, view) : this.addInput(found as StoredTable, parsed, reference);
      const { start, end, aliasAt, alias, hasNamesake } = reference;
      edits.push({ start, end, text: ` pg_temp.${temporary} ` });
      if (alias !== undefined || aliasAt === undefined) continue;
      const own = hasNamesake ? temporary : quoteName(table.name);
      edits.push({ start: aliasAt, end: aliasAt, text: ` AS ${own} ` });
      qualifiers.set(displayName(table), own);
    }
    for (const { parts, start, lastAt } of parsed.columns) {
      const own = parts.length > 2 && qualifiers.get(displayName({ schema: parts.at(-3)!, name: parts.at(-2)! }));
      if (own) edits.push({ start, end: lastAt, text: `${own}.` });
    }
    return new Rewritten(parsed.text, edits);
  }

  private async viewFor(table: StoredTable, { isOnly }: Reference): Promise<FoundView | undefined> {
    if (!isOnly) return this.stored.withHeirs(table);
    const live = await this.findLive(table.manifest.source);
    return this.stored.withoutHeirs(table, live?.hasHeirs === false);
  }

  private async findLive(table: TableName): Promise<{ hasHeirs: boolean } | undefined> {
    return (await describeRelations<{ hasHeirs: boolean }>(this.source, [table], sql`relhassubclass AS "hasHeirs"`))[0];
  }

  /** Undefined for a name that is not stored. */
  private async find({ schema, name }: SpelledName): Promise<Found | undefined> {
    const { resolved, stored } = this;
    const inSchema = async (home: string): Promise<Found | undefined> => {
      const table = { schema: home, name };
      const found = (await stored.table(table)) ?? (await stored.otherRelation(table));
      return found && [table, found];
    };
    const mayBeCatalog = schema === undefined && name.startsWith('pg_');
    if (isCatalog(schema ?? '') || (mayBeCatalog && (await this.findLive({ schema: 'pg_catalog', name })))) {
      resolved.namesCatalog = true;
      return undefined;
    }
    for (const home of schema === undefined ? this.path : [schema]) {
      const found = await inSchema(home);
      if (found) return found;
      if (!(await this.findLive({ schema: home, name }))) continue;
      if (isCatalog(home)) resolved.namesCatalog = true;
      else resolved.liveTables.push({ schema: home, name });
      return undefined;
    }
    if (schema !== undefined) return undefined;
    // The source may have had a search path that this database lacks.
    const homes = stored.schemasWith(name);
    if (homes.length > 1)
      throw refused(
        'AMBIGUOUS_TABLE',
        `The schemas ${homes.join(', ')} each have a stored table "${name}".`,
        'Write SCHEMA.TABLE.',
      );
    for (const home of new Set([...homes, ...(await stored.definitions()).flatMap(({ searchPath }) => searchPath)])) {
      const found = await inSchema(home);
      if (!found) continue;
      resolved.path.push(home);
      return found;
    }
    return undefined;
  }

  private nextName(): string {
    return `${RESERVED_PREFIX}query_${++this.count}`;
  }

  private addInput(found: StoredTable, parsed: ParsedSelect, reference: Reference): string {
    const { inputs } = this.resolved;
    let input = inputs.find(({ place }) => displayName(place) === displayName(found.place));
    if (!input) inputs.push((input = { ...found, temporary: this.nextName(), needed: new Set<string>() }));
    const names = found.manifest.columns.map((column) => column.name);
    for (const name of neededColumns(parsed, reference, names)) input.needed.add(name);
    return input.temporary;
  }

  private async addView(table: TableName, { select, isMaterialized, standsForTable }: FoundView): Promise<string> {
    const name = displayName(table);
    if (select === undefined) this.resolved.hashPartition = table;
    if (standsForTable) this.resolved.hasStandIn = true;
    const key = JSON.stringify([name, select]);
    const known = this.viewNames.get(key);
    if (known !== undefined) return known;
    if (this.viewNames.has(key)) throw invalidQuery(`infinite recursion detected in the view ${name}`, '');
    if (isMaterialized)
      this.job.warn(`The materialized view ${name} is computed afresh, since its own rows are not stored.`);
    this.viewNames.set(key, undefined);
    const { text } = await this.rewrite(parseSelect(this.parser, select ?? 'SELECT'));
    const temporary = this.nextName();
    this.resolved.views.push({ temporary, select: text });
    this.viewNames.set(key, temporary);
    return temporary;
  }
}

/** `source` is in a transaction under the catalog's search path. */
export async function resolveQuery(
  job: Job,
  parser: Parser,
  source: Session,
  stored: StoredNames,
  parsed: ParsedSelect,
): Promise<Resolved> {
  const resolver = new Resolver(job, parser, source, stored, await listPath(parser, source));
  const query = await resolver.rewrite(parsed);
  return { query, ...resolver.resolved };
}
