import type pg from 'pg';
import { codeOf, F2Error, messageOf, printable, refused } from '../../core/errors.js';

export type Side = 'source' | 'target';

/** SQLSTATE classes whose messages name objects and causes. The others may quote a cell. */
const VALUE_FREE = /^(08|0A|0L|25|28|2B|3D|3F|40|42|53|54|55|57|58)/;
/** Common failures of an expression, whose whole text is the server's own. */
const FIXED_TEXT =
  /^(division by zero|(smallint|integer|bigint|date|timestamp|interval) out of range|numeric field overflow)$/;
const TRANSIENT = /^(08|40|53|55P03|57P0[123]|57014|E[A-Z]+$|EAI_AGAIN)/;

const REMEDIES: [RegExp, string][] = [
  [/^42501/, 'Grant the role that privilege, or connect as another role.'],
  [/^55P03/, 'Another session holds a lock on it: try again later, or raise --lock-timeout.'],
  [/^25006/, 'Connect to a server that accepts writes.'],
  [/^53/, 'Free that resource on the server, and run the command again.'],
  [/^40001/, 'Run the command again. On a standby, hot_standby_feedback prevents such conflicts.'],
  [/^(08|40|57)/, 'Run the command again.'],
];

// The caller's pool may come from another copy of the driver, so `instanceof` will not do.
export function fromServer(error: unknown): error is pg.DatabaseError {
  return error instanceof Error && 'severity' in error;
}

export function isTransient(error: unknown): boolean {
  return TRANSIENT.test(codeOf(error) ?? '') || /^(timeout expired|Connection terminated)/.test(messageOf(error));
}

function describe(error: pg.DatabaseError): string {
  if (VALUE_FREE.test(error.code ?? '') || FIXED_TEXT.test(error.message)) return error.message;
  const objects = { column: error.column, constraint: error.constraint, type: error.dataType };
  const named = Object.entries(objects).flatMap(([kind, name]) => (name ? [` on ${kind} "${name}"`] : []));
  return `an error${named.join('')}, whose text is withheld because it may quote a value`;
}

/** Turns a driver's error into one that is safe to show. The original is dropped: its details quote rows. */
export function translateError(side: Side, error: unknown): F2Error {
  if (error instanceof F2Error) return error;
  if (!fromServer(error)) {
    const problem = printable(`The connection to the ${side} was lost (${messageOf(error)}).`);
    return Object.assign(new F2Error(side, 'CONNECTION_LOST', problem, 'Run the command again.'), { transient: true });
  }
  const sqlState = error.code ?? '';
  if (sqlState === '42501' && error.routine === 'check_enable_rls') {
    const problem = printable(`Row-level security may hide rows of the ${side} (${error.message}).`);
    // The server adds a hint only for the table's owner.
    const remedy = error.hint
      ? 'The table forces it on its owner too. Connect as a role with BYPASSRLS, or run ALTER TABLE … NO FORCE ROW LEVEL SECURITY.'
      : "Connect as the table's owner or as a role with BYPASSRLS.";
    return Object.assign(refused('ROW_SECURITY', problem, remedy), { serverMessage: printable(error.message) });
  }
  if (sqlState === '53200' && error.hint?.includes('max_locks_per_transaction')) {
    const problem = `The ${side} ran out of lock slots, since all the tables change in one transaction. Nothing was changed.`;
    return refused(
      'TOO_MANY_LOCKS',
      problem,
      'Double max_locks_per_transaction and restart the server, or take fewer tables at a time.',
    );
  }
  const remedy = REMEDIES.find(([pattern]) => pattern.test(sqlState))?.[1] ?? "The server's log has the details.";
  const problem = printable(`The ${side} reported: ${describe(error)} (SQLSTATE ${sqlState}).`);
  return Object.assign(new F2Error(side, 'SERVER_ERROR', problem, remedy), {
    sqlState,
    transient: isTransient(error),
    serverMessage: printable(describe(error)),
  });
}

/** Whether the role or the server allows no ledger, as opposed to something having gone wrong. */
export function isDenied(error: unknown): boolean {
  return (
    error instanceof F2Error &&
    (error.code === 'LEDGER_UNAVAILABLE' || ['42501', '25006'].includes(error.sqlState ?? ''))
  );
}
