import { describeFailure, F2Error } from '../../../core/errors.js';

/** An error as a client is told it. It may quote a cell, so only `fields` has its text. */
export class WireError extends F2Error {
  /** By the protocol's codes, in the client's encoding, as latin1. */
  constructor(readonly fields: Record<string, string>) {
    super('source', 'SERVER_ERROR', `A client's statement failed (SQLSTATE ${fields.C ?? ''}).`, '');
    this.sqlState = fields.C;
  }

  get isFatal(): boolean {
    return this.fields.V === 'FATAL' || this.fields.V === 'PANIC';
  }

  /** For a statement that was sent `characters` further to the left than the client has it. */
  shifted(characters: number): WireError {
    const { P: position } = this.fields;
    return position ? new WireError({ ...this.fields, P: String(Math.max(1, Number(position) + characters)) }) : this;
  }
}

export const sqlError = (sqlState: string, text: string, more: Record<string, string> = {}): WireError =>
  new WireError({ S: 'ERROR', V: 'ERROR', C: sqlState, M: text, ...more });

export const fatal = (sqlState: string, text: string): WireError =>
  sqlError(sqlState, text, { S: 'FATAL', V: 'FATAL' });

/** What PostgreSQL would call our failures. The others are a system_error. */
const SQL_STATES: Record<string, string | undefined> = {
  QUERY_UNSUPPORTED: '0A000',
  TAMPERED: 'XX001',
  OUTDATED_VERSION: 'XX001',
  TABLE_CHANGED: '40001',
  INTERNAL: 'XX000',
};

export function asWireError(error: unknown, encoding: BufferEncoding): WireError {
  if (error instanceof WireError) return error;
  const { code, message } = describeFailure(error);
  return sqlError(SQL_STATES[code] ?? '58000', Buffer.from(`f2-pg: ${message} [${code}]`, encoding).toString('latin1'));
}
