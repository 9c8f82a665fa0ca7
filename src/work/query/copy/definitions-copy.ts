import { sql } from 'kysely';
import { asOwnCode, type Surroundings } from '../../../db/ddl/replay.js';
import type { Job } from '../../../db/job/job.js';
import { describeRelations } from '../../../db/postgres/catalog.js';
import type { Parser } from '../../../db/postgres/parser.js';
import type { Session } from '../../../db/postgres/session.js';
import { displayName, rowsAsJson, type TableName } from '../../../db/postgres/sql.js';
import { Turns } from '../rows/turns.js';
import { HeldTable, type Workspace } from '../rows/workspace.js';
import { Vocabulary } from '../sql/statement-facts.js';
import { comparesBytewise, listDefinitions } from '../sql/vocabulary.js';
import { type Making, makeTables } from './make-tables.js';
import { LOADING_SETTING, prepareForRows } from './take-rows.js';

interface Made {
  /** Those that the server computes. */
  generated: { name: string }[];
  /** The table and its partitions. */
  family: (TableName & { oid: string })[];
}

const FAMILY = sql`
  SELECT member.oid, nspname AS schema, member.relname AS name FROM pg_class member JOIN pg_namespace home ON home.oid = member.relnamespace
  WHERE member.oid = ANY (c.oid || ARRAY(SELECT relid::oid FROM pg_partition_tree(c.oid)))`;
const GENERATED = sql`SELECT attname AS name FROM pg_attribute WHERE attrelid = c.oid AND attgenerated <> ''`;

/** A store's definitions in a scratch database, where a statement runs as it was written. */
export class DefinitionsCopy implements Workspace {
  readonly tables: HeldTable[] = [];
  readonly reachable = new Map<number, HeldTable>();
  private readonly byRelation = new Map<string, HeldTable>();
  private readonly writes = new Turns();

  private constructor(
    readonly writer: Job,
    private readonly session: Session,
    readonly parser: Parser,
    readonly vocabulary: Vocabulary,
    readonly isBytewise: boolean,
    private readonly surroundings: Surroundings,
  ) {}

  /** Until the caller commits, the rows are loaded in that same transaction. Afterwards each load commits. */
  static async make(making: Making): Promise<DefinitionsCopy> {
    const { job, session, parser, contents } = making;
    const sources = contents.tables.map(({ manifest }) => manifest.source);
    const plain = await makeTables(making);
    await prepareForRows(session, sources);
    const surroundings = {
      schemas: contents.definitions.flatMap(({ searchPath }) => searchPath),
      settings: { [LOADING_SETTING]: 'on' },
    };
    const vocabulary = new Vocabulary(parser, await listDefinitions(session));
    const copy = new DefinitionsCopy(job, session, parser, vocabulary, await comparesBytewise(session), surroundings);
    const made = await describeRelations<Made>(
      session,
      sources,
      sql`${rowsAsJson(GENERATED)} AS generated, ${rowsAsJson(FAMILY)} AS family`,
    );
    for (const [at, { place, manifest, isOfExtension }] of contents.tables.entries()) {
      const { generated = [], family = [] } = made[at] ?? {};
      const columns = manifest.columns.flatMap(({ name }) => (generated.some((own) => own.name === name) ? [] : name));
      const hidesFamily = plain.includes(manifest) && !manifest.settings.only && manifest.hasFamily !== false;
      const table = new HeldTable(place, manifest, manifest.source, columns, isOfExtension, hidesFamily);
      if (made[at]) copy.tables.push(table);
      for (const member of family) {
        copy.byRelation.set(displayName(member), table);
        copy.reachable.set(Number(member.oid), table);
      }
    }
    return copy;
  }

  tableOf(relation: TableName): HeldTable | undefined {
    return this.byRelation.get(displayName(relation));
  }

  write(work: (session: Session) => Promise<void>): Promise<void> {
    const { session, writer } = this;
    const asOwn = (): Promise<void> => asOwnCode(session, this.surroundings, () => work(session));
    return this.writes.take(async () => {
      if (session.inTransaction) return asOwn();
      await writer.begin(session, 'write');
      try {
        await asOwn();
        await session.commit();
      } catch (error) {
        // If the connection has gone too, its next use says so.
        await session.rollBack().catch(() => undefined);
        throw error;
      }
    });
  }
}
