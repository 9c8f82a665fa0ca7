// Which parts can come back now, and who keeps those that still need an encrypted table.
import { distinctNames } from '../../db/ddl/survey.js';
import { F2Error, hasCode, refused } from '../../core/errors.js';
import type { Part } from '../../core/format/manifest/definition-schema.js';
import { sealManifest } from '../../core/format/manifest/manifest.js';
import type { MasterKey } from '../../core/format/manifest/master-key.js';
import { findRelation } from '../../db/postgres/catalog.js';
import type { Session } from '../../db/postgres/session.js';
import { displayName, isAmong, type TableName } from '../../db/postgres/sql.js';
import { claimTable } from '../../db/provider/claim.js';
import { writeCopy } from '../../db/provider/manifest-copy.js';
import { writeManifest } from '../../db/provider/manifest-store.js';
import { findShape } from '../../db/provider/stored-table.js';
import { type OpenStored, requireStored } from '../read/open-stored.js';
import { writeStores } from './unpublished.js';

const idOf = ({ setAsideAt, position }: Part): string => `${setAsideAt} ${position}`;

export interface Sorted {
  /** In the order to create them. */
  ready: Part[];
  waiting: Part[];
  /** Those that need a table that is gone, and that table. */
  lost: [Part, TableName][];
  /** The other tables that they need. */
  plain: TableName[];
  encrypted: TableName[];
}

/** What a run set aside stood on all that was still there, so the latest run's parts come back first. */
function inOrder(parts: Part[]): Part[] {
  const distinct = [...new Map(parts.map((part) => [idOf(part), part])).values()];
  return distinct.sort((a, b) =>
    a.setAsideAt === b.setAsideAt ? a.position - b.position : a.setAsideAt < b.setAsideAt ? 1 : -1,
  );
}

/** The encrypted tables stay claimed: two runs must not each leave a part to the other. */
export async function sortParts(session: Session, stored: OpenStored[]): Promise<Sorted> {
  const definitions = stored.map(({ manifest }) => manifest.definition!);
  const parts = inOrder(definitions.flatMap(({ parts = [] }) => parts));
  const isOurs = isAmong(stored.map(({ table }) => table));
  const sorted: Sorted = { ready: [], waiting: [], lost: [], plain: [], encrypted: [] };
  const gone: TableName[] = [];
  for (const table of distinctNames([...definitions, ...parts].flatMap(({ needs = [] }) => needs))) {
    if (isOurs(table)) continue;
    if (await findShape(session, table)) await claimTable(session, table);
    if (await findShape(session, table)) sorted.encrypted.push(table);
    else ((await findRelation(session, table)) ? sorted.plain : gone).push(table);
  }
  const [isEncrypted, isGone] = [isAmong(sorted.encrypted), isAmong(gone)];
  for (const [index, { needs }] of definitions.entries()) {
    const first = needs?.find(isEncrypted);
    if (!first) continue;
    const problem = `The columns of ${displayName(stored[index]!.table)} need ${displayName(first)}, which is encrypted.`;
    throw refused('CANNOT_RESTORE', problem, 'Decrypt that first.');
  }
  for (const part of parts) {
    const missing = part.needs.find(isGone);
    if (part.needs.some(isEncrypted)) sorted.waiting.push(part);
    else if (missing) sorted.lost.push([part, missing]);
    else sorted.ready.push(part);
  }
  return sorted;
}

/** Call it once the parts are back, which locks their tables: until then, one could have been encrypted. */
export async function checkStillPlain(session: Session, { plain }: Sorted): Promise<void> {
  for (const table of plain) {
    if (!(await findShape(session, table))) continue;
    const error = new F2Error(
      'source',
      'TABLE_CHANGED',
      `${displayName(table)} was encrypted during the run.`,
      'Run the command again.',
    );
    throw Object.assign(error, { transient: true });
  }
}

/** Adds each waiting part to the manifest of every encrypted table that it needs. */
export async function handOver(session: Session, { waiting, encrypted }: Sorted, key: MasterKey): Promise<void> {
  for (const name of encrypted) {
    const parts = waiting.filter(({ needs }) => needs.some(isAmong([name])));
    const cannot = (why: string): F2Error =>
      refused(
        'CANNOT_RESTORE',
        `${parts[0]!.label} waits for ${displayName(name)}, and cannot be left with it. ${why}`,
        'Decrypt that table first.',
      );
    const { manifest, dataKey, table } = await requireStored(session, name, key).catch((error: unknown) => {
      throw hasCode(error, 'KEY_WRONG', 'TAMPERED') ? cannot(error.problem) : error;
    });
    const { definition } = manifest;
    if (!definition) throw cannot('It was not encrypted in place.');
    const held = definition.parts ?? [];
    const all = inOrder([...held, ...parts]);
    if (all.length === held.length) continue;
    const sealed = sealManifest({ manifest: { ...manifest, definition: { ...definition, parts: all } }, dataKey }, key);
    await writeStores(session, [name], () => writeManifest(session, name, sealed));
    if (table.hasCopyColumn) await writeCopy(session, table, sealed);
  }
}
