// Runs a record's statements, and decides for each failure whether the restore can go on without that object.
import { sql } from 'kysely';
import { keepShape } from '../../definition/keep-shape.js';
import { listSome } from '../../definition/schema/capture-schema.js';
import { describeObjects } from '../../definition/schema/catalog-objects.js';
import { F2Error, printable, refused } from '../../errors.js';
import type { ObjectAddress, SchemaDefinition, SchemaObject } from '../../manifest/schema-definition.js';
import type { Session } from '../../postgres/session.js';
import { setLocal } from '../../postgres/transaction.js';
import type { Job } from '../../runtime/job.js';
import type { LeftOut } from '../../stored-reader/result.js';
import type { Workshop } from './workshop.js';

const DUPLICATE = /^(42P06|42P07|42710|42723)$/;
const UNDEFINED = /^(3F000|42P01|42703|42704|42830|42883|42P17|55000)$/;
const BROKEN_BY_ROWS = /^23/;
/** pg_dump makes a view that needs a key in two steps. After the first alone, it would answer with a row of NULLs. */
const FINISHES_VIEW = /^CREATE OR REPLACE VIEW ((?:"[^"]*"|[^\s"])+)/;
/** The kinds whose statements hold no text that the user wrote, but expressions as PostgreSQL prints them. */
const PRINTED = /^(TABLE|DOMAIN|DEFAULT|(CHECK )?CONSTRAINT|INDEX|(MATERIALIZED )?VIEW|POLICY|TRIGGER|RULE)$/;

const labelOf = ({ kind, name }: SchemaObject): string => printable(`${kind.toLowerCase()} ${name}`);
const hasState = (error: F2Error, states: RegExp): boolean => states.test(error.sqlState ?? '');
const isRestrictive = ({ kind, sql: text }: SchemaObject): boolean =>
  kind === 'POLICY' && / AS RESTRICTIVE\b/.test(text);

export class Builder {
  readonly made: SchemaObject[] = [];
  readonly leftOut: LeftOut[] = [];
  /** Whether something is known to be absent, so that what depends on it cannot be made. */
  private hasGaps: boolean;
  private readonly unavailable: string[] = [];

  constructor(
    private readonly job: Job,
    private readonly shop: Workshop,
    definition: SchemaDefinition,
  ) {
    this.hasGaps = definition.neighbours.length > 0;
  }

  /** Call it when a table or a column was left out. */
  expectGaps(): void {
    this.hasGaps = true;
  }

  async make(object: SchemaObject): Promise<void> {
    if (await this.isThere(object)) return;
    const text = PRINTED.test(object.kind) ? keepShape(object.sql) : object.sql;
    let error = await this.run(object, text);
    if (error && hasState(error, BROKEN_BY_ROWS) && /^(FK|CHECK) CONSTRAINT$/.test(object.kind)) {
      const again = await this.run(object, `${text.replace(/;$/, '')} NOT VALID`);
      if (!again) this.job.warn(`Some rows break the ${labelOf(object)}, so it is restored NOT VALID.`);
      if (!again) error = undefined;
    }
    if (!error) this.made.push(object);
    // A shared sequence that was here already can be tied to its table once the two have one owner.
    else if (error.sqlState === '55000' && text.startsWith('ALTER SEQUENCE'))
      this.made.push({ ...object, access: [text] });
    else await this.giveUp(object, error);
  }

  /** Comments, and then owners and grants as far as the roles exist and this one may give them. */
  async finish(objects: SchemaObject[]): Promise<void> {
    const reasons = new Set<string>();
    let count = 0;
    for (const object of objects) {
      for (const statement of [...object.comments, ...object.access]) {
        const error = await this.shop.attemptInRole(statement);
        if (!error) continue;
        this.leftOut.push({ object: labelOf(object), sql: statement });
        reasons.add(error.problem.replace(/^The source reported: (.*) \(SQLSTATE \w+\)\.$/, '$1'));
        count++;
      }
    }
    if (count > 0)
      this.job.warn(`${count} of the owners, grants and comments are not restored: ${listSome([...reasons])}.`);
  }

  private async run(object: SchemaObject, text: string): Promise<F2Error | undefined> {
    const settings = Object.entries(object.settings ?? {});
    const usual: string[] = [];
    for (const [name, value] of settings) {
      if (await this.shop.attempt(setLocal({ [name]: value })))
        this.job.warn(printable(`${name} cannot be "${value}" here, so the usual one is taken.`));
      else usual.push(name);
    }
    const error = await this.shop.attemptOnPath(text);
    if (usual.length > 0) await this.shop.useUsualStorage();
    return error;
  }

  /** What several schemas share is made by the first restore, and left alone by the others. */
  private async isThere(object: SchemaObject): Promise<boolean> {
    const { shared } = object;
    const key = shared && (await this.find(shared.address));
    if (!shared || !key) return false;
    const [there] = await this.shop.onCatalogPath((session: Session) => describeObjects(session, [key]));
    if (there?.object?.sql === shared.sql) return true;
    if (shared.isOwn) return false;
    this.job.warn(`The ${labelOf(object)} is here already, and is kept, though it differs from the source's.`);
    return true;
  }

  private async find({ type, names, args }: ObjectAddress): Promise<string | undefined> {
    let key: string | undefined;
    await this.shop.attempt(async (session) => {
      const query = sql<{ key: string }>`
        SELECT pg_catalog.concat(classid, '/', objid) AS key FROM pg_catalog.pg_get_object_address(${type}, ${names}, ${args})`;
      ({ key } = await session.one(query));
    });
    return key;
  }

  private mayLeaveOut(object: SchemaObject, error: F2Error): boolean {
    if (object.kind === 'TABLE' || isRestrictive(object)) return false;
    // Without a permissive policy, its roles see less and never more.
    if (object.kind === 'POLICY' && error.sqlState === '42704') return true;
    return hasState(error, BROKEN_BY_ROWS) || (this.hasGaps && hasState(error, UNDEFINED));
  }

  private async giveUp(object: SchemaObject, error: F2Error): Promise<void> {
    const label = labelOf(object);
    if (hasState(error, DUPLICATE)) {
      const problem = `The ${label} is in the way, or something of its name. ${error.problem}`;
      throw refused('ALREADY_EXISTS', problem, 'Restore into an empty database: decrypt never overwrites.');
    }
    // If the schema itself needs what lies outside it, that will fail in its turn.
    if (object.shared?.isOwn === false) this.unavailable.push(` Nor could the ${label}. ${error.problem}`);
    else if (this.mayLeaveOut(object, error)) this.hasGaps = true;
    else throw cannotRestore(`The ${label} could not be made. ${error.problem}${this.unavailable.join('')}`);
    const unfinished = FINISHES_VIEW.exec(object.sql)?.[1];
    if (unfinished) await this.shop.attempt(`DROP VIEW ${unfinished} CASCADE`);
    this.leftOut.push({ object: label, sql: object.sql });
    this.job.warn(`The ${label} is left out. ${error.problem}`);
  }
}

export function cannotRestore(problem: string, remedy = 'Mend that'): F2Error {
  return refused(
    'CANNOT_RESTORE',
    `${problem} Nothing was restored.`,
    `${remedy}, or take the rows out with --into or --output.`,
  );
}
