import { sql } from 'kysely';
import { refused } from '../../core/errors.js';
import type { Job } from '../../db/job/job.js';
import type { Column, Relation } from '../../db/postgres/catalog.js';
import { SEAL_COLUMN } from '../../db/postgres/names.js';
import type { Session } from '../../db/postgres/session.js';
import { displayName } from '../../db/postgres/sql.js';
import type { Naming } from '../../db/provider/target-name.js';
import { asSource, type Described, describeLocked } from '../../db/source/describe-source.js';
import { beginReadingAnywhere, checkReadable, prepareToRead } from '../../db/source/open-source.js';
import { findTable } from '../../db/source/open-table.js';
import { checkNotReloaded } from '../../db/source/reloads.js';
import { expectedRows, readText, rowsOf, selectList } from '../../db/source/source.js';
import { HeldRows } from './held-rows.js';
import { checkClaimsFit, type ClaimedRules } from './near-claims.js';
import type { Claim } from './rules/judge-rules.js';

/** The columns that name a row: a constraint's, one that proved unique, or else all. */
export interface RowKey {
  kind: 'declared' | 'found' | 'wholeRow';
  columns: number[];
}

/** The table that is being cleaned. Columns are by their places in `columns`. */
export interface Subject {
  table: Relation;
  /** Those that were read. */
  columns: Column[];
  key: RowKey;
  /** Whether each row's `ctid` follows its cells. */
  hasPlaces: boolean;
  /** False for a materialized view, and for a view that takes no UPDATE. */
  isUpdatable: boolean;
  /** The settings that shaped the text of its values. */
  textSettings: Record<string, string>;
  claims: Claim[];
  rows: HeldRows;
}

/** So many of the claimed keys are tried. */
const MOST_KEYS_TRIED = 3;

const TEXT_SETTINGS = [
  'DateStyle',
  'IntervalStyle',
  'TimeZone',
  'extra_float_digits',
  'bytea_output',
  'lc_monetary',
  'xmloption',
  'array_nulls',
];

function readTextSettings(session: Session): Promise<Record<string, string>> {
  const settings = TEXT_SETTINGS.map((name) => sql`pg_catalog.current_setting(${name}) AS ${sql.id(name)}`);
  return session.one(sql<Record<string, string>>`SELECT ${sql.join(settings)}`);
}

/** The bit of UPDATE in `pg_relation_is_updatable`. */
const UPDATE_EVENT = 4;

async function takesUpdates(session: Session, { oid }: Relation): Promise<boolean> {
  const { events } = await session.one(
    sql<{ events: number }>`SELECT pg_catalog.pg_relation_is_updatable(${oid}::pg_catalog.oid, true) AS events`,
  );
  return (events & UPDATE_EVENT) !== 0;
}

/** A ciphertext has no wrong cell to find, and would pass for a clean table. */
function checkIsPlaintext(table: Relation, columns: string[]): void {
  if (!columns.includes(SEAL_COLUMN)) return;
  const remedy = 'Name the plaintext table. One that is encrypted in place must be decrypted first.';
  throw refused('RESERVED_COLUMN', `${displayName(table)} is encrypted, and clean needs the plaintext.`, remedy);
}

function declaredKey({ primaryKey, hasHeirs, keys }: Described): string[] | undefined {
  return primaryKey.length > 0 && !hasHeirs ? primaryKey : keys[0]?.columns;
}

/** A rule that is claimed twice votes once. */
function numberClaims({ nearFds }: ClaimedRules, names: string[]): Claim[] {
  const places = new Map(names.map((name, place) => [name, place]));
  const claims = nearFds.map(({ lhs, rhs, strength }) => ({
    lhs: [...new Set(lhs)].map((name) => places.get(name)!).sort((a, b) => a - b),
    rhs: places.get(rhs)!,
    claimed: strength,
  }));
  return [...new Map(claims.map((claim) => [`${claim.lhs.join()} ${claim.rhs}`, claim])).values()];
}

/** The provider's word only says which columns to try. */
function keyCandidates({ keys = [] }: ClaimedRules, names: string[]): number[] {
  const claimed = new Set(keys.flatMap((key) => (key.length === 1 ? key : [])));
  return [...names.keys()].filter((column) => column === 0 || claimed.has(names[column]!)).slice(0, MOST_KEYS_TRIED);
}

export interface Reading {
  /** Spelled as in psql. */
  table: string;
  claims: ClaimedRules;
  naming: Naming;
  memoryLimit: number;
}

/** Reads the rows in one read-only transaction, which has ended when this returns. */
export async function readSubject(
  job: Job,
  { table: spelled, claims, naming, memoryLimit }: Reading,
): Promise<Subject> {
  const { session, table } = await findTable(job, spelled);
  await beginReadingAnywhere(job, session, [table]);
  const described = (await describeLocked(session, [table]))[0]!;
  const all = described.columns.map(({ name }) => name);
  checkIsPlaintext(table, all);
  checkClaimsFit(claims, table, all, naming);

  const declared = declaredKey(described);
  const needed = new Set([...(declared ?? all), ...claims.nearFds.flatMap(({ lhs, rhs }) => [...lhs, rhs])]);
  const source = await asSource(session, described, (columns) => columns.filter(({ name }) => needed.has(name)));
  // Only SQL_ASCII can hold bytes that have no UTF-8.
  if (source.encoding !== 'SQL_ASCII') source.encoding = 'UTF8';
  const names = source.columns.map(({ name }) => name);
  const numbered = numberClaims(claims, names);
  const candidates = declared ? [] : keyCandidates(claims, names);
  const coded = new Set([...numbered.flatMap(({ lhs, rhs }) => [...lhs, rhs]), ...candidates]);
  const hasPlaces = !declared && table.readable && 'rp'.includes(table.kind);
  const rows = job.own(new HeldRows(names.length + +hasPlaces, coded.size > 0 ? [...coded] : [0], memoryLimit));
  rows.checkRoom(expectedRows(source) ?? 0);

  await prepareToRead(source);
  await checkReadable(source);
  const query = sql`SELECT ${selectList(source.columns)}${sql.raw(hasPlaces ? ', ctid' : '')} FROM ${rowsOf(source)}`;
  await job.step('read', expectedRows(source), async () => {
    for await (const batch of readText(source, query, +hasPlaces)) {
      rows.add(batch);
      await job.advance(batch.rowCount);
    }
  });
  const textSettings = await readTextSettings(session);
  const isUpdatable = await takesUpdates(session, table);
  await checkNotReloaded(session);
  await job.disconnect(session);
  await job.step('classes', undefined, () => rows.code(job));

  const found = candidates.find((column) => rows.isKey(column));
  const key: RowKey = declared
    ? { kind: 'declared', columns: declared.map((name) => names.indexOf(name)) }
    : found === undefined
      ? { kind: 'wholeRow', columns: [...names.keys()] }
      : { kind: 'found', columns: [found] };
  return { table, columns: source.columns, key, hasPlaces, isUpdatable, textSettings, claims: numbered, rows };
}
