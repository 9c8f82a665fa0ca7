import { randomBytes } from 'node:crypto';
import { sql } from 'kysely';
import { F2Error, refused } from '../../../core/errors.js';
import { describeOrigin } from '../../../db/ddl/database/own-settings.js';
import { attempt, isRejection } from '../../../db/ddl/replay.js';
import { Job } from '../../../db/job/job.js';
import type { JobOptions } from '../../../db/job/options.js';
import { connectionString } from '../../../db/postgres/connection/client-program.js';
import { connect } from '../../../db/postgres/connection/connect.js';
import { parseConnectionString } from '../../../db/postgres/connection/parse.js';
import { Parser } from '../../../db/postgres/parser.js';
import type { Session } from '../../../db/postgres/session.js';
import { compile, displayName, literal, tableId } from '../../../db/postgres/sql.js';
import { DefinitionsCopy } from '../../query/copy/definitions-copy.js';
import { shapeOf } from '../../query/copy/stored-contents.js';
import { QUIET_LOG } from '../../query/copy/take-rows.js';
import type { HeldTable } from '../../query/rows/workspace.js';
import { listPath } from '../../query/temporary/resolve-query.js';
import { ScratchDatabase } from '../../restore/scratch-database.js';
import { Backend, BackendLost } from '../client/backend.js';
import { makeReaderRole } from './reader-role.js';
import type { Version } from './store-views.js';

/** The keywords of a startup message that are no settings. */
const NOT_SETTINGS = ['user', 'database', 'options', 'replication', 'client_encoding', 'application_name'];

const truncation = (tables: HeldTable[]): string =>
  compile(sql`TRUNCATE ${sql.join(tables.map(({ relation }) => tableId(relation)))} CASCADE`).sql;

/** The scratch database in which all clients read one version. It keeps the rows that they have needed. */
export class ServedCopy {
  workspace!: DefinitionsCopy;
  /** The transactions and the loads that use it. */
  users = 0;
  private shape: string;
  private isLost = false;
  private readonly password = randomBytes(24).toString('hex');
  private loader?: Session;
  /** Where clients' connections go, if not where the owner's do. */
  private detour?: { host: string };
  private readonly inside: Job;

  private constructor(
    private readonly job: Job,
    options: JobOptions,
    private readonly scratch: ScratchDatabase,
    public version: Version,
  ) {
    this.shape = shapeOf(version.contents);
    this.inside = new Job({ ...options, source: scratch.connection });
  }

  static async make(options: JobOptions, version: Version): Promise<ServedCopy> {
    const job = new Job(options);
    let copy: ServedCopy | undefined;
    try {
      copy = new ServedCopy(job, options, await ScratchDatabase.reserve(job, 'serve'), version);
      await copy.build();
      return copy;
    } catch (error) {
      await (copy ? copy.drop() : job.end());
      if (!isRejection(error)) throw error;
      throw refused(
        'CANNOT_SERVE',
        `No scratch database can be set up for the clients. ${error.problem}`,
        "Give the role CREATEDB and CREATEROLE, on a server that takes writes and has the source's locale.",
      );
    }
  }

  /** After a restart of its server, its unlogged tables may have been emptied. */
  get isUsable(): boolean {
    return !this.isLost && this.scratch.isHeld && this.loader!.isUsable;
  }

  fits({ contents }: Version): boolean {
    return shapeOf(contents) === this.shape;
  }

  /** To a version that fits. Nobody may be using it. */
  async advance(version: Version): Promise<void> {
    const manifests = new Map(version.contents.tables.map(({ place, manifest }) => [displayName(place), manifest]));
    await this.empty();
    for (const table of this.workspace.tables) table.manifest = manifests.get(displayName(table.place))!;
    this.version = version;
  }

  /** Nobody may be using it. */
  async empty(): Promise<void> {
    const held = this.workspace.tables.filter(
      (table) => !table.isOfExtension && (table.isWhole || table.numbers.size > 0),
    );
    if (held.length === 0) return;
    await this.workspace.write((session) => session.execute(truncation(held)));
    for (const table of held) {
      table.isWhole = false;
      table.numbers.clear();
    }
  }

  async connect(startup: Map<string, string>): Promise<Backend> {
    const { scratch, password, inside } = this;
    const settings = [...startup].flatMap(([name, value]) =>
      NOT_SETTINGS.includes(name) ? [] : `-c ${`${name}=${value}`.replaceAll(/[\s\\]/g, '\\$&')}`,
    );
    const keywords = {
      ...parseConnectionString(scratch.connection),
      ...this.detour,
      user: scratch.name,
      password,
      // The owner's own options must not fill the gap.
      options: ['-c default_transaction_read_only=on', startup.get('options') ?? '', ...settings].join(' '),
      application_name: startup.get('application_name') ?? 'f2-pg serve',
    };
    const how = { side: 'source' as const, signal: inside.signal, warn: (message: string) => inside.warn(message) };
    const backend = await Backend.over(await connect(connectionString(keywords), how));
    try {
      const [held] = await backend.run([scratch.heldQuery]);
      this.isLost ||= held!.rows.length === 0;
      if (this.isLost) throw new BackendLost();
      await backend.adopt([...startup].filter(([name]) => name === 'client_encoding'));
      return backend;
    } catch (error) {
      backend.close();
      throw error;
    }
  }

  async drop(): Promise<void> {
    await this.inside.end();
    await this.scratch.drop();
    await this.job.end();
  }

  private async build(): Promise<void> {
    const { job, inside, scratch, password } = this;
    const { contents } = this.version;
    const source = await job.connect('source');
    await job.begin(source, 'write');
    const [parser, own] = [await Parser.forServer(source), await describeOrigin(source)];
    await scratch.watch();
    await scratch.create(contents.locale ?? own.locale);
    const session = (this.loader = await inside.connect('source'));
    await inside.begin(session, 'write');
    for (const [name, value] of Object.entries(QUIET_LOG))
      await attempt(session, compile(sql`SET ${sql.id(name)} = ${literal(value)}`).sql, /^42501$/);
    this.workspace = await DefinitionsCopy.make({ job: inside, parser, session, source, contents });
    const path = await listPath(parser, source);
    const homes = contents.tables.map(({ manifest }) => manifest.source.schema);
    const searchPath = homes.some((home) => path.includes(home)) ? path : [...new Set([...path, ...homes])];
    const settings = contents.definitions[0]?.origin?.settings ?? own.settings;
    await makeReaderRole(inside, session, { name: scratch.name, password, searchPath, settings });
    await session.commit();
    await job.disconnect(source);
    await this.checkLogin();
  }

  private async checkLogin(): Promise<void> {
    try {
      (await this.connect(new Map())).close();
    } catch (error) {
      if (!(error instanceof F2Error) || (error.transient && !this.detour)) throw error;
      // A socket often lets in only the role that is named after the system's user.
      if (!this.detour && this.loader!.endpoint.host.startsWith('/')) {
        this.detour = { host: 'localhost' };
        return this.checkLogin();
      }
      throw refused(
        'CANNOT_SERVE',
        `The clients' role cannot log in. ${error.problem}`,
        'Give a --source by which pg_hba.conf lets any role in with a password, and no pooler.',
      );
    }
  }
}
