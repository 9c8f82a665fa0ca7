// How to tell what a command has left.
import { type Outcome, required } from '../agent.js';
import { formOf, readPlain, type Table, TABLES, type Version, versionOf } from '../shop.js';
import type { Database } from '../site.js';
import { KEY, NEW_KEY, one } from './calls.js';
import type { Command, Observed, State, View } from './command.js';

/** With nothing but the key and that database. */
export function decryptToCsv({ lab }: View, { url }: Database, table: Table, more = {}): Promise<Outcome> {
  const options = { ...one(table), source: url, ledger: false, key: KEY, output: '-', ...more };
  return lab.performPooled({ job: 'decrypt', options });
}

export function decrypted(table: Table, outcome: Outcome): Version {
  const { csv = '' } = required(`Decrypting ${table}`, outcome);
  return versionOf(table, csv.trimEnd().split(/\r?\n/).slice(1));
}

export function expectVersion(what: string, found: Version, wanted: Version): void {
  if (found !== wanted) throw new Error(`${what} has the ${found} rows, not the ${wanted} ones.`);
}

export async function each(tables: readonly Table[], observe: (table: Table) => Promise<State>): Promise<State[]> {
  const states: State[] = [];
  for (const table of tables) states.push(await observe(table));
  return states;
}

/** Checks that the source's tables have their rows, and says which are encrypted in place. */
export async function checkSource(view: View): Promise<Table[]> {
  const encrypted: Table[] = [];
  for (const table of TABLES) {
    const isEncrypted = (await formOf(view.source, `shop.${table}`)) === 'encrypted';
    const found = isEncrypted
      ? decrypted(table, await decryptToCsv(view, view.source, table))
      : await readPlain(view.source, table);
    expectVersion(`shop.${table}`, found, view.version);
    if (isEncrypted) encrypted.push(table);
  }
  return encrypted;
}

export function atProvider(tables: readonly Table[], isFirst = false): Observed {
  const observe: Command['observe'] = async (view, reloadOverlapped) => {
    await checkSource(view);
    const fresh = new Set<Version>();
    const states = await each(tables, async (table) => {
      const outcome = await decryptToCsv(view, view.target, table);
      if (isFirst && outcome.error?.code === 'NOT_ENCRYPTED') return 'old';
      const found = decrypted(table, outcome);
      if (found === 'earlier') return 'old';
      if (!reloadOverlapped || found !== 'current') expectVersion(`The stored ${table}`, found, view.version);
      fresh.add(found);
      return 'new';
    });
    if (fresh.size > 1) throw new Error('The stored tables come from different snapshots of the source.');
    return states;
  };
  return { writes: 'target', source: 'reads', observe };
}

export async function observeRestored(
  view: View,
  table: Table,
  relation: string,
  wanted: Version = 'current',
): Promise<State> {
  expectVersion(`The stored ${table}`, decrypted(table, await decryptToCsv(view, view.target, table)), 'current');
  if ((await formOf(view.source, relation)) === 'absent') return 'old';
  expectVersion(relation, await readPlain(view.source, table, relation), wanted);
  return 'new';
}

export async function observeKey(view: View, table: Table): Promise<State> {
  const underOld = await decryptToCsv(view, view.target, table);
  const isRotated = underOld.error?.code === 'KEY_WRONG';
  const outcome = isRotated ? await decryptToCsv(view, view.target, table, { key: NEW_KEY }) : underOld;
  expectVersion(`The stored ${table}`, decrypted(table, outcome), 'current');
  return isRotated ? 'new' : 'old';
}
