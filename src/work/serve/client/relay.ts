import { MAX_NAME_BYTES } from '../../../db/postgres/names.js';
import { provideRows } from '../../query/evaluate.js';
import type { Settings } from '../../query/rows/workspace.js';
import type { Parameter } from '../../query/sql/statement-facts.js';
import { SERVE_LIMITS } from '../limits.js';
import { sqlError, WireError } from '../wire/errors.js';
import type { MessageStream } from '../wire/message-stream.js';
import { cString, Fields, int16, message, warningMessage } from '../wire/messages.js';
import type { Backend, OwnStatement } from './backend.js';
import { BackendProber } from './backend-prober.js';
import { type Prepared, shapeOfResult } from './session-state.js';
import { commits, readingPart, refuseOthers, setsTransaction, splitStatements, type Statement } from './statements.js';
import { MODE, type Transactions } from './transactions.js';

// A client's messages go to its backend as they are, and the answers come back as they are. Before a statement runs, the
// evaluator loads the rows that it needs.

/** A Bind's parameters, for the plan and for reading the statement's text. */
interface Bound {
  raw?: OwnStatement['raw'];
  values: Parameter[];
  /** Whether a probe might read the statement's constants otherwise than its Parse did. */
  isStale?: boolean;
}

const INTEGER_TYPES = [20, 21, 23];

/** A time that a statement keeps from when it was prepared. */
const RELATIVE_TIME = /'.*\b(now|today|tomorrow|yesterday)\b/is;

/** The server looks no further in the name of a statement or a portal. */
const nameIn = (fields: Fields): string => fields.string().slice(0, MAX_NAME_BYTES);

const readingSettings = ({ parameters }: Backend): string =>
  ['TimeZone', 'DateStyle', 'IntervalStyle'].map((name) => parameters.get(name)).join();

/** The server must find the same statements in a text as our parser has. */
function refuseMisreading({ parameters, encoding }: Backend, { text }: Statement): void {
  if (parameters.get('standard_conforming_strings') === 'off' && text.includes('\\'))
    throw sqlError('0A000', 'a backslash needs standard_conforming_strings = on here');
  if (!encoding && /\P{ASCII}/u.test(text)) throw unknownEncoding();
}

const unknownEncoding = (): WireError =>
  sqlError('0A000', 'client_encoding must be UTF8 or LATIN1 here', { H: "SET client_encoding = 'UTF8'" });

function readBound(bind: Buffer, fields: Fields, types: Buffer, encoding: BufferEncoding): Bound {
  const start = fields.at;
  const formats = fields.list(() => fields.int16());
  const values = fields
    .list(() => fields.value())
    .map((value, place) => {
      if (value === null || !(formats[place] ?? formats[0])) return value?.toString(encoding) ?? null;
      const isInteger = types.length > 2 + 4 * place && INTEGER_TYPES.includes(types.readUInt32BE(2 + 4 * place));
      return isInteger && value.length > 0
        ? String(BigInt.asIntN(8 * value.length, BigInt(`0x${value.toString('hex')}`)))
        : undefined;
    });
  return { raw: { types, parameters: bind.subarray(start, fields.at) }, values };
}

export class Relay {
  /** Aborted by a cancel request, and when the client goes. */
  cancellation = new AbortController();
  private readonly portals = new Map<string, Prepared>();

  constructor(
    private readonly client: MessageStream,
    private readonly transactions: Transactions,
  ) {}

  async query(whole: Buffer): Promise<void> {
    const statements = await this.read(new Fields(whole));
    this.transactions.state.forget(this.transactions.backend, '');
    if (statements.length === 0) this.client.send(message('I'));
    for (const statement of statements) {
      try {
        const backend = await this.transactions.enter(statement);
        this.admit(backend, statement);
        const sent = message('Q', cString(statement.text, backend.encoding));
        const settings = await this.provide(backend, statement, { values: [] });
        if (commits(statement)) await this.transactions.refuseWritten(backend);
        await backend.under(settings, () => backend.forward(sent, 'Z', this.client));
        await this.afterRunning(backend, statement);
      } catch (error) {
        throw error instanceof WireError ? error.shifted(statement.offset) : error;
      }
    }
  }

  async parse(whole: Buffer): Promise<void> {
    const { state } = this.transactions;
    const fields = new Fields(whole);
    const name = nameIn(fields);
    const [statement] = await this.read(fields);
    const types = Buffer.from(whole.subarray(fields.at));
    const backend = await this.transactions.enter(statement);
    if (statement) this.admit(backend, statement);
    if (name === '') state.forget(backend, name);
    else if (state.statement(name)) throw sqlError('42P05', `prepared statement "${name}" already exists`);
    state.checkRoomFor(whole);
    await backend.forward(whole, '1', this.client);
    state.add(backend, name, { statement, made: Buffer.from(whole), types, readUnder: readingSettings(backend) });
  }

  async bind(whole: Buffer): Promise<void> {
    const fields = new Fields(whole);
    const [portal, name] = [nameIn(fields), nameIn(fields)];
    const prepared = this.transactions.state.statement(name);
    const backend = await this.transactions.enter(prepared?.statement);
    await this.transactions.state.ensure(backend, name);
    if (this.portals.size >= SERVE_LIMITS.names) throw sqlError('54000', 'too many portals');
    if (!prepared) throw sqlError('26000', `prepared statement "${name}" does not exist`);
    const { statement, types, readUnder } = prepared;
    const isStale =
      readUnder !== readingSettings(backend) || (name !== '' && RELATIVE_TIME.test(statement?.text ?? ''));
    const bound = { ...readBound(whole, fields, types, backend.encoding ?? 'latin1'), isStale };
    // A portal takes its snapshot when it is bound.
    const settings =
      statement &&
      (await this.provide(backend, statement, bound).catch((error: unknown) => {
        throw error instanceof WireError ? error.shifted(statement.offset) : error;
      }));
    await backend.under(settings, () => backend.forward(whole, '2', this.client));
    this.portals.set(portal, prepared);
  }

  async describe(whole: Buffer): Promise<void> {
    const fields = new Fields(whole);
    const [isPortal, name] = [fields.bytes(1).toString() === 'P', nameIn(fields)];
    const prepared = isPortal ? this.portals.get(name) : this.transactions.state.statement(name);
    const backend = await this.transactions.enter(prepared?.statement);
    if (!isPortal) await this.transactions.state.ensure(backend, name);
    await backend.forward(whole, 'Tn', this.client);
    if (prepared) prepared.shape = shapeOfResult(backend.description);
  }

  async execute(whole: Buffer): Promise<void> {
    const statement = this.portals.get(nameIn(new Fields(whole)))?.statement;
    const backend = await this.transactions.enter(statement);
    this.cancellation.signal.throwIfAborted();
    if (statement && commits(statement)) await this.transactions.refuseWritten(backend);
    await backend.forward(whole, 'CIs', this.client);
    if (statement) await this.afterRunning(backend, statement);
  }

  async close(whole: Buffer): Promise<void> {
    const fields = new Fields(whole);
    const [isPortal, name] = [fields.bytes(1).toString() === 'P', nameIn(fields)];
    const backend = await this.transactions.connect();
    await backend.forward(whole, '3', this.client);
    if (isPortal) this.portals.delete(name);
    else this.transactions.state.forget(backend, name);
  }

  endTransaction(): void {
    this.portals.clear();
  }

  private async read(fields: Fields): Promise<Statement[]> {
    const backend = await this.transactions.connect();
    const bytes = Buffer.from(fields.string(), 'latin1');
    const text = bytes.toString(backend.encoding ?? 'latin1');
    if (!bytes.equals(Buffer.from(text, backend.encoding ?? 'latin1')))
      throw sqlError('22021', 'invalid byte sequence for encoding "UTF8"');
    return splitStatements(this.transactions.lease!.copy.workspace.parser, text, backend.encoding ?? 'latin1');
  }

  private admit(backend: Backend, statement: Statement): void {
    refuseMisreading(backend, statement);
    refuseOthers(this.transactions.lease!.copy.workspace.parser, statement);
  }

  /** Returns the settings under which to plan it. */
  private async provide(
    backend: Backend,
    { node, text }: Statement,
    { raw, values, isStale }: Bound,
  ): Promise<Settings | undefined> {
    const { state, lease } = this.transactions;
    const { workspace } = lease!.copy;
    const { signal } = this.cancellation;
    const part = backend.status === 'T' ? readingPart(workspace.parser, node, text) : undefined;
    if (node.PrepareStmt) state.checkRoomFor(Buffer.from(text));
    const named = part?.executes ?? node.DeallocateStmt?.name;
    if (named !== undefined) await state.ensure(backend, this.nameOf(backend, named));
    if (!part) return undefined;
    if (!backend.encoding) throw unknownEncoding();
    const executed = named === undefined ? undefined : state.statement(this.nameOf(backend, named))?.statement;
    const facts = executed
      ? workspace.vocabulary.factsOf(`${part.text}\n;${executed.text}`, [])
      : workspace.vocabulary.factsOf(part.text, values);
    facts.hasHiddenReads ||= named !== undefined && !executed;
    this.transactions.hasRunCode ||= facts.hasHiddenReads;
    if (facts.words.has('set_config(') || facts.hasHiddenReads || node.DeclareCursorStmt) state.noteSetting(undefined);
    const prober = new BackendProber(backend, { text: part.text, raw }, part.offset, signal);
    const reading = { facts, prober, hasPlan: part.hasPlan, refusesTableOid: false };
    const { settings, warnings } = await lease!
      .whileHeld(signal, (store) => provideRows(workspace, isStale ? { ...store, useIndexes: false } : store, reading))
      .finally(() => prober.settled);
    signal.throwIfAborted();
    for (const warning of warnings) this.client.send(warningMessage(`f2-pg: ${warning}`, backend.encoding));
    return settings;
  }

  /** As the protocol's messages spell it. */
  private nameOf({ encoding }: Backend, name: string): string {
    return Buffer.from(name, encoding).toString('latin1');
  }

  private async afterRunning(backend: Backend, statement: Statement): Promise<void> {
    const { state } = this.transactions;
    const { node, text } = statement;
    if (node.PrepareStmt) {
      const made = message('Q', cString(text, backend.encoding));
      state.add(backend, this.nameOf(backend, node.PrepareStmt.name!), {
        statement,
        made,
        types: int16(0),
        readUnder: readingSettings(backend),
      });
    }
    const { name } = node.DeallocateStmt ?? node.VariableSetStmt ?? {};
    const discardsAll = node.DiscardStmt?.target === 'DISCARD_ALL';
    if (node.DeallocateStmt || discardsAll) state.forget(backend, name && this.nameOf(backend, name));
    if (node.VariableSetStmt || discardsAll) state.noteSetting(name);
    if (node.VariableSetStmt || node.TransactionStmt || discardsAll) await backend.sync();
    if (setsTransaction(statement) && backend.status === 'T') await backend.run([`SET TRANSACTION ${MODE}`]);
  }
}
