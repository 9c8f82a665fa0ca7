import { labelOfObject } from '../../../db/ddl/database/compare.js';
import { type F2Error, printable } from '../../../core/errors.js';
import { formatCount } from '../../../core/limits.js';
import type { SchemaObject } from '../../../core/format/manifest/schema-definition.js';
import type { LeftOut } from '../../read/result.js';

// What a restore could not make, kept so that a person can make it later.

const WARNINGS_SHOWN = 20;
const SECRET_OPTION = /\b("?(?:ssl)?password"? )E?'(?:[^']|'')*'/gi;

/** For psql, where no transaction would end a role that was taken. */
function scriptOf(kind: string, statements: string[]): string {
  const script = statements
    .filter(Boolean)
    .map((text) => text.replace(/;\s*$/, '').replace(/^SET LOCAL (ROLE .*)/s, 'SET $1; RESET ROLE'))
    .join(';\n');
  return /^(USER MAPPING|SERVER)$/.test(kind) ? script.replaceAll(SECRET_OPTION, "$1''") : script;
}

export const causeOf = ({ problem }: F2Error): string =>
  problem.replace(/^The source reported: (.*) \(SQLSTATE \w+\)\.$/, '$1');

export class Shortfall {
  private readonly entries: (LeftOut & { of: SchemaObject })[] = [];
  private readonly messages: string[] = [];

  /** The whole object, with its comments, owner and grants. */
  leaveOut(object: SchemaObject, reason: string, before: string[] = []): void {
    this.leavePart(
      object,
      [...before, object.sql, ...(object.unchecked ?? []), ...object.comments, ...object.access],
      reason,
    );
    this.warn(`The ${labelOfObject(object)} is left out: ${reason}.`);
  }

  leavePart(object: SchemaObject, statements: string[], reason: string): void {
    const script = scriptOf(object.kind, statements);
    this.entries.push({ of: object, object: labelOfObject(object), sql: script || undefined, reason });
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
  leftOut(objects: SchemaObject[]): LeftOut[] {
    const places = new Map(objects.map((object, place) => [object, place]));
    const placeOf = ({ of }: { of: SchemaObject }): number => places.get(of) ?? objects.length;
    return this.entries
      .toSorted((a, b) => placeOf(a) - placeOf(b))
      .map(({ object, sql: script, reason }) => ({ object, sql: script, reason }));
  }
}
