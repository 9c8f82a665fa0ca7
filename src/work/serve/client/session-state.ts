import { SERVE_LIMITS } from '../limits.js';
import { sqlError } from '../wire/errors.js';
import { columnsOf, cString, message } from '../wire/messages.js';
import type { Backend } from './backend.js';
import type { Statement } from './statements.js';

export interface Prepared {
  /** Undefined for an empty one. */
  statement?: Statement;
  /** The message that made it: a Parse, or a Query with PREPARE. */
  made: Buffer;
  /** The parameters' types, as a Parse has them. */
  types: Buffer;
  /** The settings under which its constants were read. */
  readUnder: string;
  /** The columns that the client was told of. */
  shape?: string;
}

const FIRST_OWN_OID = 16384;

/** A type that is not built in has another OID in each copy. */
export const shapeOfResult = (description: Buffer | undefined): string =>
  JSON.stringify(
    description && columnsOf(description).map(({ name, dataTypeID }) => [name, Math.min(dataTypeID, FIRST_OWN_OID)]),
  );

/** What a client has set up. It outlasts a backend, which ends with its copy of the definitions, or with its server. */
export class SessionState {
  /** Such a cursor holds rows of its version, and cannot move. */
  hasHeldCursors = false;
  /** Whether `remember` has anything to learn. */
  mayHaveChanged = false;
  private settings: (string | null)[][] = [];
  /** pg_settings does not list those with a dot in their name. */
  private readonly customSettings = new Set<string>();
  private readonly prepared = new Map<string, Prepared>();
  private preparedBytes = 0;

  statement(name: string): Prepared | undefined {
    return this.prepared.get(name);
  }

  checkRoomFor(made: Buffer): void {
    if (this.prepared.size >= SERVE_LIMITS.names || this.preparedBytes + made.length > SERVE_LIMITS.preparedBytes)
      throw sqlError('54000', 'too many prepared statements');
  }

  add(backend: Backend, name: string, prepared: Prepared): void {
    this.forget(backend, name);
    this.prepared.set(name, prepared);
    this.preparedBytes += prepared.made.length;
    backend.prepared.add(name);
  }

  /** Without a name, all of them. */
  forget(backend: Backend | undefined, name?: string): void {
    for (const forgotten of name === undefined ? [...this.prepared.keys()] : [name]) {
      this.preparedBytes -= this.prepared.get(forgotten)?.made.length ?? 0;
      this.prepared.delete(forgotten);
      backend?.prepared.delete(forgotten);
    }
  }

  /** Prepares a statement again on a backend that came later. */
  async ensure(backend: Backend, name: string): Promise<void> {
    const prepared = this.prepared.get(name);
    if (!prepared || backend.prepared.has(name)) return;
    await backend.forward(prepared.made, prepared.made.toString('latin1', 0, 1) === 'P' ? '1' : 'Z');
    if (prepared.shape !== undefined) {
      await backend.forward(message('D', Buffer.from('S'), cString(name)), 'Tn');
      if (shapeOfResult(backend.description) !== prepared.shape) {
        await backend.forward(message('C', Buffer.from('S'), cString(name)), '3');
        // Drivers know this error by its routine, and prepare the statement anew.
        throw sqlError('0A000', 'cached plan must not change result type', { R: 'RevalidateCachedQuery' });
      }
    }
    backend.prepared.add(name);
  }

  noteSetting(name: string | undefined): void {
    this.mayHaveChanged = true;
    if (name?.includes('.') && this.customSettings.size < SERVE_LIMITS.names) this.customSettings.add(name);
  }

  /** Call it between transactions. */
  async remember(backend: Backend): Promise<void> {
    if (!this.mayHaveChanged) return;
    const [settings, cursors] = await backend.run([
      {
        text: `SELECT name, pg_catalog.current_setting(name, true) FROM (
          SELECT name FROM pg_catalog.pg_settings WHERE source = 'session' AND name NOT LIKE 'transaction%'
          UNION SELECT pg_catalog.json_array_elements_text($1)) AS names`,
        values: [JSON.stringify([...this.customSettings])],
      },
      'SELECT FROM pg_catalog.pg_cursors WHERE is_holdable LIMIT 1',
    ]);
    this.settings = settings!.rows.filter(([, value]) => value !== null);
    this.mayHaveChanged = this.hasHeldCursors = cursors!.rows.length > 0;
  }

  async restore(backend: Backend): Promise<void> {
    this.hasHeldCursors = false;
    await backend.adopt(this.settings);
  }
}
