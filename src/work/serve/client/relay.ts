import { provideRows } from '../../query/evaluate.js';
import type { Parameter } from '../../query/sql/statement-facts.js';
import { SERVE_LIMITS } from '../limits.js';
import { sqlError, WireError } from '../wire/errors.js';
import type { MessageStream } from '../wire/message-stream.js';
import { cString, Fields, int16, message } from '../wire/messages.js';
import type { Backend, OwnStatement } from './backend.js';
import { BackendProber } from './backend-prober.js';
import { type Prepared, shapeOfResult } from './session-state.js';
import { readingPart, refuseLasting, setsTransaction, splitStatements, type Statement } from './statements.js';
import { MODE, type Transactions } from './transactions.js';

// A client's messages go to its backend as they are, and the answers come back as they are. Before a statement runs, the
// evaluator loads the rows that it needs.

/** A Bind's parameters, for the plan and for reading the statement's text. */
interface Bound {
  raw?: OwnStatement['raw'];
  values: Parameter[];
}

const INTEGER_TYPES = [20, 21, 23];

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
        const sent = message('Q', cString(statement.text, backend.encoding));
        await this.provide(backend, statement, { values: [] });
        await backend.forward(sent, 'Z', this.client);
        await this.afterRunning(backend, statement);
      } catch (error) {
        throw error instanceof WireError ? error.shifted(statement.offset) : error;
      }
    }
  }

  async parse(whole: Buffer): Promise<void> {
    const { state } = this.transactions;
    const fields = new Fields(whole);
    const name = fields.string();
    const [statement] = await this.read(fields);
    const types = Buffer.from(whole.subarray(fields.at));
    const backend = await this.transactions.enter(statement);
    if (name === '') state.forget(backend, name);
    else if (state.statement(name)) throw sqlError('42P05', `prepared statement "${name}" already exists`);
    state.checkRoomFor(whole);
    await backend.forward(whole, '1', this.client);
    state.add(backend, name, { statement, made: Buffer.from(whole), types });
  }

  async bind(whole: Buffer): Promise<void> {
    const fields = new Fields(whole);
    const [portal, name] = [fields.string(), fields.string()];
    const prepared = this.transactions.state.statement(name);
    const backend = await this.transactions.enter(prepared?.statement);
    await this.transactions.state.ensure(backend, name);
    if (this.portals.size >= SERVE_LIMITS.names) throw sqlError('54000', 'too many portals');
    if (!prepared) throw sqlError('26000', `prepared statement "${name}" does not exist`);
    const { statement, types } = prepared;
    // A portal takes its snapshot when it is bound.
    if (statement)
      await this.provide(backend, statement, readBound(whole, fields, types, backend.encoding ?? 'latin1')).catch(
        (error: unknown) => {
          throw error instanceof WireError ? error.shifted(statement.offset) : error;
        },
      );
    await backend.forward(whole, '2', this.client);
    this.portals.set(portal, prepared);
  }

  async describe(whole: Buffer): Promise<void> {
    const fields = new Fields(whole);
    const [isPortal, name] = [fields.bytes(1).toString() === 'P', fields.string()];
    const prepared = isPortal ? this.portals.get(name) : this.transactions.state.statement(name);
    const backend = await this.transactions.enter(prepared?.statement);
    if (!isPortal) await this.transactions.state.ensure(backend, name);
    await backend.forward(whole, 'Tn', this.client);
    if (prepared) prepared.shape = shapeOfResult(backend.description);
  }

  async execute(whole: Buffer): Promise<void> {
    const statement = this.portals.get(new Fields(whole).string())?.statement;
    const backend = await this.transactions.enter(statement);
    this.cancellation.signal.throwIfAborted();
    await backend.forward(whole, 'CIs', this.client);
    if (statement) await this.afterRunning(backend, statement);
  }

  async close(whole: Buffer): Promise<void> {
    const fields = new Fields(whole);
    const [isPortal, name] = [fields.bytes(1).toString() === 'P', fields.string()];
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
    if (backend.parameters.get('standard_conforming_strings') === 'off' && text.includes('\\'))
      throw sqlError('0A000', 'a backslash needs standard_conforming_strings = on here');
    const statements = splitStatements(
      this.transactions.lease!.copy.workspace.parser,
      text,
      backend.encoding ?? 'latin1',
    );
    statements.forEach(refuseLasting);
    return statements;
  }

  private async provide(backend: Backend, { node, text }: Statement, { raw, values }: Bound): Promise<void> {
    const { state, lease } = this.transactions;
    const { workspace } = lease!.copy;
    const { signal } = this.cancellation;
    const part = backend.status === 'T' ? readingPart(workspace.parser, node, text) : undefined;
    if ('PrepareStmt' in node) state.checkRoomFor(Buffer.from(text));
    const named = part?.executes ?? ('DeallocateStmt' in node ? node.DeallocateStmt.name : undefined);
    if (named !== undefined) await state.ensure(backend, this.nameOf(backend, named));
    if (!part) return;
    if (!backend.encoding) throw sqlError('0A000', 'client_encoding must be UTF8 or LATIN1 here');
    const executed = named === undefined ? undefined : state.statement(this.nameOf(backend, named))?.statement;
    const facts = executed
      ? workspace.vocabulary.factsOf(`${part.text}\n;${executed.text}`, [])
      : workspace.vocabulary.factsOf(part.text, values);
    facts.hasHiddenReads ||= named !== undefined && !executed;
    if (facts.words.has('set_config(') || 'DeclareCursorStmt' in node) state.noteSetting(undefined);
    const prober = new BackendProber(backend, { text: part.text, raw }, part.offset, signal);
    const reading = { facts, prober, hasPlan: part.hasPlan, refusesTableOid: false };
    try {
      await lease!.whileHeld(signal, (store) => provideRows(workspace, store, reading));
    } finally {
      await prober.settled;
    }
    signal.throwIfAborted();
  }

  /** As the protocol's messages spell it. */
  private nameOf({ encoding }: Backend, name: string): string {
    return Buffer.from(name, encoding).toString('latin1');
  }

  private async afterRunning(backend: Backend, statement: Statement): Promise<void> {
    const { state } = this.transactions;
    const { node, text } = statement;
    if ('PrepareStmt' in node) {
      const made = message('Q', cString(text, backend.encoding));
      state.add(backend, this.nameOf(backend, node.PrepareStmt.name!), { statement, made, types: int16(0) });
    }
    const { name } =
      'DeallocateStmt' in node ? node.DeallocateStmt : 'VariableSetStmt' in node ? node.VariableSetStmt : {};
    const discardsAll = 'DiscardStmt' in node && node.DiscardStmt.target === 'DISCARD_ALL';
    if ('DeallocateStmt' in node || discardsAll) state.forget(backend, name && this.nameOf(backend, name));
    if ('VariableSetStmt' in node || discardsAll) state.noteSetting(name);
    if ('VariableSetStmt' in node || 'TransactionStmt' in node || discardsAll) await backend.sync();
    if (setsTransaction(statement) && backend.status === 'T') await backend.run([`SET TRANSACTION ${MODE}`]);
  }
}
