import { sql } from 'kysely';
import type { F2Error } from '../../../core/errors.js';
import { listSome } from '../../../core/limits.js';
import { forVersion } from '../../../db/ddl/for-version.js';
import { keepShape } from '../../../db/ddl/keep-shape.js';
import { attempt, attemptOnPath, untilSettled } from '../../../db/ddl/replay.js';
import { restoreAccess } from '../../../db/postgres/grants.js';
import { newOwnerIn, parseLast } from '../../../db/postgres/parser.js';
import type { Session } from '../../../db/postgres/session.js';
import { serverFacts, setLocal, withSettings } from '../../../db/postgres/transaction.js';
import { executeGrants } from './execute-grants.js';
import { type Buildable, causeOf, labelOf, type Omissions, TAKES_ROLE } from './omissions.js';

const BATCH = 200;
/** The kinds whose statements hold no text that the user wrote, but expressions as PostgreSQL prints them. */
const PRINTED = /^(TABLE|DOMAIN|DEFAULT|(CHECK )?CONSTRAINT|INDEX|(MATERIALIZED )?VIEW|POLICY|TRIGGER|RULE)$/;

type Step = [Buildable, string];

/** Runs objects' statements, and keeps what fails for another try. Use it within `asOwnCode`. */
export class Builder {
  readonly made: Buildable[] = [];
  /** In the order in which they were first tried. */
  readonly failing = new Map<Buildable, F2Error>();
  /** What is run in the place of an object's own statement. */
  readonly reworded = new Map<Buildable, string>();
  private withAccess = 0;

  constructor(
    private readonly session: Session,
    private readonly omissions: Omissions,
  ) {}

  /** `quick` objects take so little time that they are tried many at once. */
  async make(objects: Buildable[], quick = false): Promise<void> {
    const isPlain = ({ grants, settings }: Buildable): boolean => quick && !grants && !settings;
    for (let at = 0; at < objects.length;) {
      let end = at + 1;
      while (isPlain(objects[at]!) && end < Math.min(objects.length, at + BATCH) && isPlain(objects[end]!)) end++;
      const batch = objects.slice(at, (at = end));
      const texts = batch.length > 1 && (await Promise.all(batch.map((object) => this.textOf(object))));
      if (texts && !(await attempt(this.session, texts.join('\n;\n')))) this.made.push(...batch);
      else for (const object of batch) await this.makeOne(object);
    }
  }

  /** Tries what has failed once more, for as long as that helps. */
  async retry(): Promise<void> {
    await untilSettled(this.failing.keys(), (object) => this.makeOne(object));
  }

  /** The rows are the data, so a constraint that fails with one of these `states` holds only for new ones. */
  async makeNotValid(states: RegExp): Promise<void> {
    for (const [object, error] of this.failing) {
      if (!/^(FK|CHECK) CONSTRAINT$/.test(object.kind) || !states.test(error.sqlState ?? '')) continue;
      if (await attempt(this.session, `${(await this.textOf(object)).replace(/;$/, '')} NOT VALID`)) continue;
      const why = error.sqlState?.startsWith('23')
        ? 'Some rows break'
        : `For ${causeOf(error).reason}, the rows cannot be held to`;
      this.omissions.warn(
        `${why} the ${labelOf(object)}, so it is restored NOT VALID. Mend that, and run ALTER … VALIDATE CONSTRAINT.`,
      );
      this.failing.delete(object);
      this.made.push(object);
    }
  }

  /**
   * Gives `also`, and what was made since the last call, their comments, owners and grants, as far as the roles exist and
   * this one may give them. Returns whether there were any objects.
   */
  async giveAccess(also: Buildable[] = []): Promise<boolean> {
    const { session, omissions } = this;
    const objects = [...also, ...this.made.slice(this.withAccess, (this.withAccess = this.made.length))];
    const [comments, owners, grants]: [Step[], Step[], Step[]] = [[], [], []];
    for (const object of objects) {
      for (const statement of object.comments) comments.push([object, statement]);
      for (const statement of object.access) {
        // A new owner needs its rights in the schema, and the grants are the new owner's.
        const isEarly = object.kind === 'SCHEMA' || newOwnerIn(await parseLast(statement)) !== undefined;
        (isEarly ? owners : grants).push([object, statement]);
      }
    }
    const failures: [Step, F2Error][] = [];
    for (const steps of [comments, owners, grants].filter(({ length }) => length > 0)) {
      const ownRole = setLocal(
        await session.one(sql<{ role: string }>`SELECT pg_catalog.current_setting('role') AS role`),
      );
      const textOf = ([, statement]: Step): string =>
        statement.startsWith(TAKES_ROLE) ? `${statement};\n${ownRole}` : statement;
      const run = (some: Step[]): Promise<F2Error | undefined> =>
        attempt(session, () => executeGrants(session, some.map(textOf).join('\n;\n')));
      if (await run(steps)) failures.push(...(await untilSettled(steps, (step) => run([step]))));
    }
    for (const [[object, statement], error] of failures) omissions.leavePart(object, [statement], causeOf(error));
    const causes = listSome([...new Set(failures.map(([, error]) => causeOf(error).reason))]);
    if (failures.length > 0)
      omissions.warn(`${failures.length} of the owners, grants and comments are not restored: ${causes}.`);
    return objects.length > 0;
  }

  private async textOf(object: Buildable): Promise<string> {
    const text = this.reworded.get(object) ?? object.sql;
    return forVersion(PRINTED.test(object.kind) ? keepShape(text) : text, (await serverFacts(this.session)).version);
  }

  private async makeOne(object: Buildable): Promise<F2Error | undefined> {
    const error = await this.run(object);
    if (error) this.failing.set(object, error);
    else {
      this.failing.delete(object);
      this.made.push(object);
    }
    return error;
  }

  private async run(object: Buildable): Promise<F2Error | undefined> {
    const { session } = this;
    const { settings, grants = [] } = object;
    const text = await this.textOf(object);
    const plainly = async (statements: string): Promise<void> => {
      await session.execute(statements);
      await restoreAccess(session, grants);
    };
    if (!settings) return attemptOnPath(session, text, plainly);
    const error = await attemptOnPath(session, text, (all) => withSettings(session, settings, () => plainly(all)));
    if (!error || (await attemptOnPath(session, text, plainly))) return error;
    for (const [name, value] of Object.entries(settings))
      this.omissions.warn(`${name} cannot be "${value}" here, so the usual one is taken for the ${labelOf(object)}.`);
    return undefined;
  }
}
