import { sql } from 'kysely';
import { labelOfObject } from '../../../db/ddl/database/compare.js';
import { isOwnerChange } from '../../../db/ddl/database/dump-entries.js';
import { forVersion, NAME, QUALIFIED_NAME } from '../../../db/ddl/for-version.js';
import type { Key } from '../../../db/ddl/graph.js';
import { keepShape } from '../../../db/ddl/keep-shape.js';
import { listRows } from '../../../db/ddl/parts/kind.js';
import { FREE_KINDS } from '../../../db/ddl/parts/kinds.js';
import { attempt, runOnPath, untilSettled } from '../../../db/ddl/replay.js';
import { type F2Error, refused } from '../../../core/errors.js';
import { listSome } from '../../../core/limits.js';
import type { ObjectAddress, SchemaDefinition, SchemaObject } from '../../../core/format/manifest/schema-definition.js';
import type { Session } from '../../../db/postgres/session.js';
import { setLocal, withSettings } from '../../../db/postgres/transaction.js';
import { causeOf, type Shortfall } from './left-out.js';

// Runs a record's statements, and keeps what fails for another try.

const DUPLICATE = /^(42P06|42P07|42710|42723)$/;
const BATCH = 200;
/** The kinds whose statements hold no text that the user wrote, but expressions as PostgreSQL prints them. */
const PRINTED = /^(TABLE|DOMAIN|DEFAULT|(CHECK )?CONSTRAINT|INDEX|(MATERIALIZED )?VIEW|POLICY|TRIGGER|RULE)$/;
const RESTRICTIVE = new RegExp(String.raw`^CREATE POLICY (${NAME} ON ${QUALIFIED_NAME}) AS RESTRICTIVE\b`);
const ROUTINE_BODY = /\n *(?:AS |BEGIN ATOMIC|RETURN )/;
const ROUTINE_SETTING = /\n +(SET (?:'(?:[^']|'')*'|[^\n'])*)/g;
const ROUTINE_OWNER = /^(ALTER .*) OWNER TO /s;

export function cannotRestore(problem: string, remedy = 'Mend that'): F2Error {
  return refused(
    'CANNOT_RESTORE',
    `${problem} Nothing was restored.`,
    `${remedy}, or take the rows out with --into or --output.`,
  );
}

/** Use it within `asOwnCode`. */
export class Builder {
  readonly made: SchemaObject[] = [];
  /** In the order in which they were first tried. */
  readonly failing = new Map<SchemaObject, F2Error>();
  /** What is run in the place of an object's own statement. */
  readonly reworded = new Map<SchemaObject, string>();
  private readonly withoutSettings = new Set<SchemaObject>();

  constructor(
    private readonly session: Session,
    private readonly server: { version: number; role: string },
    private readonly definition: SchemaDefinition,
    private readonly shortfall: Shortfall,
  ) {}

  /** `quick` objects take so little time that they are tried many at once. */
  async make(objects: SchemaObject[], quick = false): Promise<void> {
    const isPlain = ({ shared, settings }: SchemaObject): boolean => quick && !shared && !settings;
    for (let at = 0; at < objects.length;) {
      let end = at + 1;
      while (isPlain(objects[at]!) && end < Math.min(objects.length, at + BATCH) && isPlain(objects[end]!)) end++;
      const batch = objects.slice(at, (at = end));
      if (batch.length > 1 && !(await attempt(this.session, batch.map((object) => this.textOf(object)).join('\n;\n'))))
        this.made.push(...batch);
      else for (const object of batch) await this.makeOne(object);
    }
  }

  /** Tries what has failed once more, for as long as that helps. */
  async retry(): Promise<void> {
    await untilSettled(this.failing.keys(), (object) => this.makeOne(object));
  }

  /** The rows are the data, so a constraint that they break holds only for new ones. */
  async makeNotValid(): Promise<void> {
    for (const [object, error] of this.failing) {
      if (!/^(FK|CHECK) CONSTRAINT$/.test(object.kind)) continue;
      if (await attempt(this.session, `${this.textOf(object).replace(/;$/, '')} NOT VALID`)) continue;
      const why = error.sqlState?.startsWith('23')
        ? 'Some rows break'
        : `For ${causeOf(error)}, the rows cannot be held to`;
      this.shortfall.warn(`${why} the ${labelOfObject(object)}, so it is restored NOT VALID.`);
      this.failing.delete(object);
      this.made.push(object);
    }
  }

  /** Without a restrictive policy its table would show more than it did, so one that shows nothing takes its place. */
  async leaveOutFailing(): Promise<void> {
    for (const [object, error] of this.failing) {
      const policy = RESTRICTIVE.exec(object.sql)?.[1];
      const isClosed = policy && !(await attempt(this.session, `CREATE POLICY ${policy} AS RESTRICTIVE USING (false)`));
      const closing = isClosed ? ', and until it is made a policy of its name lets no row pass' : '';
      this.shortfall.leaveOut(object, causeOf(error) + closing, isClosed ? [`DROP POLICY ${policy}`] : []);
    }
    this.failing.clear();
  }

  /** Comments, owners and grants, as far as the roles exist and this one may give them. */
  async giveAccess(objects: SchemaObject[]): Promise<void> {
    const stepsOf = (pick: (object: SchemaObject) => string[]): [SchemaObject, string][] =>
      objects.flatMap((object) => pick(object).map((statement): [SchemaObject, string] => [object, statement]));
    // A new owner needs its rights in the schema, and the grants are the new owner's.
    const isEarly = ({ kind }: SchemaObject, statement: string): boolean =>
      kind === 'SCHEMA' || isOwnerChange(statement);
    const phases = [
      stepsOf(({ comments }) => comments),
      stepsOf((object) => object.access.filter((statement) => isEarly(object, statement))),
      stepsOf((object) => object.access.filter((statement) => !isEarly(object, statement))),
    ];
    const inRole = (statement: string): string =>
      statement.startsWith('SET LOCAL ROLE ') ? `${statement};\n${setLocal({ role: this.server.role })}` : statement;
    const failures: [[SchemaObject, string], F2Error][] = [];
    for (const steps of phases) {
      if (
        steps.length === 0 ||
        !(await attempt(this.session, steps.map(([, statement]) => inRole(statement)).join('\n;\n')))
      )
        continue;
      failures.push(...(await untilSettled(steps, ([, statement]) => attempt(this.session, inRole(statement)))));
    }
    for (const [[object, statement], error] of failures) this.shortfall.leavePart(object, [statement], causeOf(error));
    const causes = listSome([...new Set(failures.map(([, error]) => causeOf(error)))]);
    if (failures.length > 0)
      this.shortfall.warn(`${failures.length} of the owners, grants and comments are not restored: ${causes}.`);
  }

  private textOf(object: SchemaObject): string {
    const text = this.reworded.get(object) ?? object.sql;
    return forVersion(PRINTED.test(object.kind) ? keepShape(text) : text, this.server.version);
  }

  private async makeOne(object: SchemaObject): Promise<F2Error | undefined> {
    if (await this.isThere(object)) return undefined;
    const error = await this.run(object);
    if (error && DUPLICATE.test(error.sqlState ?? '') && !this.mayBeRepeated(object)) {
      const problem = `The ${labelOfObject(object)} is in the way, or something of its name. ${error.problem}`;
      throw refused('ALREADY_EXISTS', problem, 'Restore into an empty database: decrypt never overwrites.');
    }
    if (error && !(await this.makeWithFewerSettings(object))) {
      this.failing.set(object, error);
      return error;
    }
    this.failing.delete(object);
    this.made.push(object);
    return undefined;
  }

  /** What is on one of the new tables overwrites nothing. */
  private mayBeRepeated({ kind }: SchemaObject): boolean {
    return /^(CHECK CONSTRAINT|TABLE SETTING|INHERITANCE OF|PUBLICATION TABLE)$/.test(kind);
  }

  private async run(object: SchemaObject): Promise<F2Error | undefined> {
    const { session } = this;
    const { settings } = object;
    const text = this.textOf(object);
    if (!settings || this.withoutSettings.has(object)) return attempt(session, () => runOnPath(session, text));
    const error = await attempt(session, () => withSettings(session, settings, () => runOnPath(session, text)));
    if (!error || (await attempt(session, () => runOnPath(session, text)))) return error;
    this.withoutSettings.add(object);
    for (const [name, value] of Object.entries(settings))
      this.shortfall.warn(
        `${name} cannot be "${value}" here, so the usual one is taken for the ${labelOfObject(object)}.`,
      );
    return undefined;
  }

  /** A role may be allowed to make a function, and not to give it one of its settings. */
  private async makeWithFewerSettings(object: SchemaObject): Promise<boolean> {
    const alter = /^(FUNCTION|PROCEDURE)$/.test(object.kind) && ROUTINE_OWNER.exec(object.access[0] ?? '')?.[1];
    const heading = object.sql.slice(0, Math.max(0, object.sql.search(ROUTINE_BODY)));
    const settings = alter
      ? Array.from(heading.matchAll(ROUTINE_SETTING), ([, setting]) => `${alter} ${setting!}`)
      : [];
    if (
      settings.length === 0 ||
      (await attempt(this.session, heading.replaceAll(ROUTINE_SETTING, '') + object.sql.slice(heading.length)))
    )
      return false;
    for (const statement of settings) {
      const error = await attempt(this.session, statement);
      if (!error) continue;
      this.shortfall.leavePart(object, [statement], causeOf(error));
      this.shortfall.warn(`The ${labelOfObject(object)} lacks a setting: ${causeOf(error)}.`);
    }
    return true;
  }

  /** What several schemas share is made by the first restore, and left alone by the others. */
  private async isThere(object: SchemaObject): Promise<boolean> {
    const { session } = this;
    const { shared } = object;
    const key = shared && (await findByAddress(session, shared.address));
    if (!shared || !key) return false;
    this.failing.delete(object);
    if (shared.sql === undefined || !this.definition.origin) return true;
    const rows = await withSettings(session, { search_path: 'pg_catalog', TimeZone: 'UTC' }, () =>
      listRows(session, FREE_KINDS, [key]),
    );
    if (rows.get(key)?.row.statements[0] === shared.sql) return true;
    if (shared.isOwn) return false;
    this.shortfall.warn(
      `The ${labelOfObject(object)} is here already, and is kept, though it differs from the source's.`,
    );
    return true;
  }
}

async function findByAddress(session: Session, { type, names, args }: ObjectAddress): Promise<Key | undefined> {
  let key: Key | undefined;
  await attempt(session, async () => {
    ({ key } = await session.one(sql<{ key: Key }>`
      SELECT pg_catalog.concat(classid::pg_catalog.regclass, ':', objid) AS key FROM pg_catalog.pg_get_object_address(${type}, ${names}, ${args})`));
  });
  return key;
}
