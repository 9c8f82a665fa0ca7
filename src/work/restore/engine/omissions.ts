import { type F2Error, printable } from '../../../core/errors.js';
import type { Access } from '../../../core/format/manifest/definition-schema.js';
import type { SchemaObject } from '../../../core/format/manifest/schema-definition.js';
import { formatCount } from '../../../core/limits.js';
import { labelOfObject } from '../../../db/ddl/database/compare.js';
import { isRejection } from '../../../db/ddl/replay.js';
import { applyEdits, tokensOf } from '../../../db/postgres/parser.js';
import type { LeftOut } from '../../read/result.js';

// What a restore could not make, kept so that a person can make it later.

/** An object as the engine takes it. A table in place stores the server's own label, and privileges as a list. */
export interface Buildable extends SchemaObject {
  label?: string;
  grants?: Access[];
}

export const labelOf = (object: Buildable): string => object.label ?? labelOfObject(object);

export const DENIED = '42501';
export const NO_SUCH_OBJECT = /^(42P01|42703|42704|42883|3F000)$/;

export const isDenial = (error: F2Error | undefined): boolean => isRejection(error, new RegExp(DENIED));

export interface Cause {
  reason: string;
  /** PostgreSQL's code for it. */
  sqlState?: string;
}

export const causeOf = ({ serverMessage, problem, sqlState }: F2Error): Cause => ({
  reason: serverMessage ?? problem,
  sqlState,
});

export interface Omission extends Cause {
  object: Buildable;
  statements: string[];
  /** Whether the object itself is missing, and not only its owner, say. */
  isWhole: boolean;
}

const WARNINGS_SHOWN = 20;
/** A grant in another role's name begins with this, and the engine ends the role after it. */
export const TAKES_ROLE = 'SET LOCAL ROLE ';

async function withoutPasswords(script: string): Promise<string> {
  const tokens = await tokensOf(script);
  const secrets = tokens.filter(
    ({ tokenName }, index) => tokenName === 'SCONST' && /^"?(ssl)?password"?$/i.test(tokens[index - 1]!.text),
  );
  return applyEdits(
    script,
    secrets.map(({ start, end }) => ({ start, end, text: "''" })),
  );
}

/** For psql, where no transaction would end a role that was taken. */
export async function scriptOf(kind: string, statements: string[]): Promise<string> {
  const script = statements
    .filter(Boolean)
    .map((text) => text.replace(/;\s*$/, ''))
    .map((text) => (text.startsWith(TAKES_ROLE) ? `SET ROLE ${text.slice(TAKES_ROLE.length)}; RESET ROLE` : text))
    .join(';\n');
  return kind === 'USER MAPPING' || kind === 'SERVER' ? withoutPasswords(script) : script;
}

export const statementsOfObject = ({ sql, unchecked = [], comments, access }: SchemaObject): string[] => [
  sql,
  ...unchecked,
  ...comments,
  ...access,
];

export class Omissions {
  readonly entries: Omission[] = [];
  private readonly messages: string[] = [];

  /** The whole object, with its comments, owner and grants. */
  leaveOut(object: Buildable, cause: Cause, before: string[] = []): void {
    this.entries.push({ ...cause, object, statements: [...before, ...statementsOfObject(object)], isWhole: true });
    this.warn(`The ${labelOf(object)} is left out: ${cause.reason}.`);
  }

  leavePart(object: Buildable, statements: string[], cause: Cause, warning?: string): void {
    this.entries.push({ ...cause, object, statements, isWhole: false });
    if (warning !== undefined) this.warn(warning);
  }

  warn(message: string): void {
    this.messages.push(printable(message));
  }

  warnings(): string[] {
    const more = this.messages.length - WARNINGS_SHOWN;
    return more > 0
      ? [...this.messages.slice(0, WARNINGS_SHOWN), `And ${formatCount(more)} more of that kind.`]
      : this.messages;
  }

  /** In the order of `objects`, in which they can be made. */
  leftOut(objects: SchemaObject[]): Promise<LeftOut[]> {
    const places = new Map(objects.map((object, place) => [object, place]));
    const placeOf = ({ object }: Omission): number => places.get(object) ?? objects.length;
    const describe = async ({ object, statements, reason }: Omission): Promise<LeftOut> => ({
      object: labelOf(object),
      sql: (await scriptOf(object.kind, statements)) || undefined,
      reason,
    });
    return Promise.all(this.entries.toSorted((a, b) => placeOf(a) - placeOf(b)).map(describe));
  }
}
