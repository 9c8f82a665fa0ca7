import { formatCount, listSome } from '../../core/limits.js';
import type { ForgetResult, StoredVersion, VersionsResult } from '../../index.js';
import { counted } from '../text.js';

function describeChange({ table, what, inserted = 0, deleted = 0 }: StoredVersion['changes'][number]): string {
  if (what === 'changed') return `${table} +${formatCount(inserted)} -${formatCount(deleted)}`;
  return `${table} ${what === 'left' ? 'left the source' : what}`;
}

function lineOf({ version, at, tables, changes, changedDefinitions, keptUntil }: StoredVersion, width: number): string {
  const size = `${counted(tables.length, 'table')}, ${counted(
    tables.reduce((sum, { rows }) => sum + rows, 0),
    'row',
  )}`;
  const news = [...(changedDefinitions ? ['definitions'] : []), ...changes.map(describeChange)];
  const kept = keptUntil === undefined ? '' : ` (kept at least until ${keptUntil.slice(0, 10)})`;
  return `${String(version).padStart(width)}  ${at}  ${size}${news.length > 0 ? `: ${listSome(news)}` : ''}${kept}`;
}

export function versionsReport({ versions, keep }: VersionsResult): string[] {
  const width = String(versions.at(-1)!.version).length;
  return [
    ...versions.map((version) => lineOf(version, width)),
    `The store has ${keep === null ? 'no --keep' : `--keep ${keep}`}. decrypt, query, serve and verify read a version with --as-of.`,
  ];
}

export const versionRange = (versions: number[]): string =>
  versions.length === 1 ? `version ${versions[0]!}` : `versions ${versions[0]!} to ${versions.at(-1)!}`;

export function forgetReport({ forgotten, kept }: ForgetResult): string[] {
  if (forgotten.length === 0) return [`Nothing was erased: the store has ${versionRange(kept)}.`];
  return [
    `Erased ${versionRange(forgotten)}, and kept ${versionRange(kept)}.`,
    "The rows stay in the provider's files until it vacuums, and in its backups until they expire.",
  ];
}
