// Writing the rows of a store's table `_f2_manifest`.
import { sql } from 'kysely';
import { FORMAT, type SealedManifest } from '../../core/format/manifest/sealing.js';
import { BINARY_HEADER, BINARY_TRAILER } from '../postgres/copy/binary.js';
import { MANIFEST_TABLE } from '../postgres/names.js';
import type { Session } from '../postgres/session.js';
import { literal, type Sql } from '../postgres/sql.js';
import { define, onRolePath } from '../postgres/transaction.js';
import { GUARD_PASS } from './guard.js';
import { rowsRejected } from './stored-rows.js';

/** More than this is sent between two tables, and not kept for the commit. */
const HELD_BYTES = 2 ** 22;
const CHUNK_BYTES = 2 ** 18;
const NOTHING = Buffer.alloc(0);
const NO_RUN = '00000000-0000-0000-0000-000000000000';

function int32(value: number): Buffer {
  const bytes = Buffer.alloc(4);
  bytes.writeInt32BE(value);
  return bytes;
}

function* copyRows(entries: Map<string, SealedManifest>): Generator<Buffer> {
  let [pieces, bytes]: [Buffer[], number] = [[BINARY_HEADER], 0];
  for (const [name, { format, runId, keyId, wrappedKey, body }] of entries) {
    const run = Buffer.from(runId.replaceAll('-', ''), 'hex');
    const fields = [Buffer.from(name), int32(format), run, keyId, wrappedKey, body];
    pieces.push(Buffer.of(0, fields.length), ...fields.flatMap((field) => [int32(field.length), field]));
    if ((bytes += body.length) < CHUNK_BYTES) continue;
    yield Buffer.concat(pieces);
    [pieces, bytes] = [[], 0];
  }
  yield Buffer.concat([...pieces, BINARY_TRAILER]);
}

const textList = (texts: string[]): Sql => sql`ARRAY[${sql.join(texts.map(literal))}]::pg_catalog.text[]`;

/** Gathers changes to a store's entries, so that those of many tables take one trip to a distant provider. */
export class StoreEntries {
  private added = new Map<string, SealedManifest>();
  private readonly removed = new Set<string>();
  private readonly removedPrefixes = new Set<string>();
  private bytes = 0;

  constructor(
    private readonly session: Session,
    private readonly schema: string,
  ) {}

  /** Takes the place of any entry of that name. Bare bytes are for what a manifest vouches for. */
  put(name: string, content: SealedManifest | Buffer): void {
    const entry = Buffer.isBuffer(content)
      ? { format: FORMAT, runId: NO_RUN, keyId: NOTHING, wrappedKey: NOTHING, body: content }
      : content;
    this.added.set(name, entry);
    this.removed.add(name);
    this.bytes += entry.body.length;
  }

  remove(names: Iterable<string>): void {
    for (const name of names) {
      this.added.delete(name);
      this.removed.add(name);
    }
  }

  /** Of the entries that are stored already. It takes a pass over the store's table. */
  removeStartingWith(prefix: string): void {
    this.removedPrefixes.add(prefix);
  }

  async flushIfLarge(): Promise<void> {
    if (this.bytes > HELD_BYTES) await this.flush();
  }

  async flush(): Promise<void> {
    const { session, added, removed, removedPrefixes } = this;
    const store = sql.id(this.schema, MANIFEST_TABLE);
    const conditions = [
      ...(removed.size > 0 ? [sql`table_name = ANY (${textList([...removed])})`] : []),
      ...(removedPrefixes.size > 0 ? [sql`table_name ^@ ANY (${textList([...removedPrefixes])})`] : []),
    ];
    if (conditions.length === 0) return;
    [this.added, this.bytes] = [new Map<string, SealedManifest>(), 0];
    removed.clear();
    removedPrefixes.clear();

    await define(session, sql`SELECT ${GUARD_PASS}`, ...conditions.map((is) => sql`DELETE FROM ${store} WHERE ${is}`));
    if (added.size === 0) return;
    const copy = sql`COPY ${store} (table_name, format, run_id, key_id, wrapped_key, body) FROM STDIN (FORMAT binary)`;
    const taken = await session.copyIn(await onRolePath(session, copy), copyRows(added));
    if (taken !== added.size) throw rowsRejected(`The target kept ${taken} of ${added.size} manifests and pages.`);
  }
}
