import { sql } from 'kysely';
import { refused } from '../../core/errors.js';
import { describeRelations } from '../../db/postgres/catalog.js';
import { foldCase, RESERVED_PREFIX, type SpelledName } from '../../db/postgres/names.js';
import type { Session } from '../../db/postgres/session.js';
import { displayName, quoteName, type TableName } from '../../db/postgres/sql.js';
import { serverFacts } from '../../db/postgres/transaction.js';
import type { Job } from '../../db/job/job.js';
import { neededColumns, type ParsedSelect, parseSelect, type Reference } from './parse-select.js';
import { type Edit, invalidQuery, type Parser, Rewritten } from './sql-text.js';
import type { FoundStored, FoundView, StoredNames } from './stored-names.js';

// Points a query's stored names at temporary relations. Their names are ours, so they hide nothing that is live.

/** A stored table that a query reads. */
export interface Input extends FoundStored {
  temporary: string;
  needed: Set<string>;
  /** If so, a name in the query's plan may not be that of the stored column. */
  isRenamed?: boolean;
}

export interface Resolved {
  query: Rewritten;
  inputs: Input[];
  /** Each after those that it reads. */
  views: { temporary: string; select: string }[];
}

/** The role's search path as it is written, since the database may lack its schemas. */
async function listPath(session: Session): Promise<{ schema: string; isLikely: boolean }[]> {
  const { searchPath } = await serverFacts(session);
  const { role, hasOwn } = await session.one(sql<{ role: string; hasOwn: boolean }>`
    SELECT current_user AS role, EXISTS (SELECT FROM pg_namespace WHERE nspname = current_user) AS "hasOwn"`);
  const schemas = Array.from(
    searchPath.matchAll(/"((?:[^"]|"")*)"|[^\s,]+/g),
    ([item, inner]) => inner?.replaceAll('""', '"') ?? foldCase(item),
  );
  return schemas.map((schema) =>
    schema === '$user' ? { schema: role, isLikely: hasOwn } : { schema, isLikely: true },
  );
}

/** A view's query, without the clause and the statements that may follow it in its definition. */
function queryOfView(parser: Parser, text: string): string {
  const end = parser.scanSync(text).tokens.find((token) => token.text === ';')?.start;
  return Buffer.from(text)
    .subarray(0, end)
    .toString()
    .replace(/\s+WITH NO DATA\s*$/, '');
}

class Resolver {
  readonly inputs = new Map<string, Input>();
  readonly views: Resolved['views'] = [];
  readonly functions = new Set<string>();
  /** By view. Undefined while it is being resolved. */
  private readonly viewNames = new Map<string, string | undefined>();
  private count = 0;

  constructor(
    private readonly job: Job,
    private readonly parser: Parser,
    private readonly source: Session,
    private readonly stored: StoredNames,
    private readonly path: { schema: string; isLikely: boolean }[],
  ) {}

  async rewrite(parsed: ParsedSelect): Promise<Rewritten> {
    const edits: Edit[] = [];
    const qualifiers = new Map<string, string>();
    for (const name of parsed.functions) this.functions.add(name);
    for (const reference of parsed.references) {
      const [table, found] = (await this.find(reference)) ?? [];
      if (!table || !found) continue;
      const view = 'select' in found ? found : reference.isOnly ? undefined : await this.stored.withHeirs(found);
      const temporary = view ? await this.addView(table, view) : this.addInput(found as FoundStored, parsed, reference);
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

  /** Undefined for a name that is not stored. */
  private async find({
    schema,
    name,
  }: SpelledName): Promise<[TableName, FoundStored | FoundView | undefined] | undefined> {
    const isLive = async (table: TableName): Promise<boolean> =>
      (await describeRelations(this.source, [table], sql`NULL`))[0] !== undefined;
    const inSchema = async (table: TableName): Promise<FoundStored | FoundView | undefined> =>
      (await this.stored.usualTable(table)) ?? this.stored.otherRelation(table);
    if (/^(pg_|information_schema$)/.test(schema ?? '')) return undefined;
    if (schema !== undefined) return [{ schema, name }, await inSchema({ schema, name })];
    if (name.startsWith('pg_') && (await isLive({ schema: 'pg_catalog', name }))) return undefined;
    for (const { schema: home, isLikely } of this.path) {
      const table = { schema: home, name };
      const found = await (isLikely ? inSchema(table) : this.stored.usualTable(table));
      if (found || (await isLive(table))) return [table, found];
    }
    // The source may have had a search path that this database lacks.
    const homes = await this.stored.schemasWith(name);
    const ofSource = (await this.stored.records()).flatMap(({ definition }) => definition?.searchPath ?? []);
    if (homes.length > 1)
      throw refused(
        'AMBIGUOUS_TABLE',
        `The schemas ${homes.join(', ')} each have a stored table "${name}".`,
        'Write SCHEMA.TABLE.',
      );
    for (const home of new Set([...homes, ...ofSource])) {
      const found = await inSchema({ schema: home, name });
      if (found) return [{ schema: home, name }, found];
    }
    return undefined;
  }

  private nextName(): string {
    return `${RESERVED_PREFIX}query_${++this.count}`;
  }

  private addInput(found: FoundStored, parsed: ParsedSelect, reference: Reference): string {
    const place = displayName(found.place);
    const input: Input = this.inputs.get(place) ?? { ...found, temporary: this.nextName(), needed: new Set<string>() };
    this.inputs.set(place, input);
    input.isRenamed ||= reference.isRenamed;
    for (const name of neededColumns(
      parsed,
      reference,
      found.manifest.columns.map((column) => column.name),
    ))
      input.needed.add(name);
    return input.temporary;
  }

  private async addView(table: TableName, { select, isMaterialized }: FoundView): Promise<string> {
    const name = displayName(table);
    const known = this.viewNames.get(name);
    if (known !== undefined) return known;
    if (this.viewNames.has(name)) throw invalidQuery(`infinite recursion detected in the view ${name}`, '');
    if (isMaterialized)
      this.job.warn(`The materialized view ${name} is computed afresh, since its own rows are not stored.`);
    this.viewNames.set(name, undefined);
    const { text } = await this.rewrite(parseSelect(this.parser, queryOfView(this.parser, select)));
    const temporary = this.nextName();
    this.views.push({ temporary, select: text });
    this.viewNames.set(name, temporary);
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
): Promise<Resolved & { functions: Set<string> }> {
  const resolver = new Resolver(job, parser, source, stored, await listPath(source));
  const query = await resolver.rewrite(parsed);
  return { query, inputs: [...resolver.inputs.values()], views: resolver.views, functions: resolver.functions };
}
