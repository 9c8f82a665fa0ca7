import { LIMITS } from '../../core/limits.js';
import type { Manifest } from '../../core/format/manifest/manifest-schema.js';
import { profiledNames, storedProfile } from '../../core/format/manifest/manifest.js';
import { parseClaims } from '../discover/claims-file.js';
import { listDependencies } from '../discover/findings.js';
import { suggestionFaults } from '../discover/suggest/check-suggestion.js';
import type { Schema } from '../discover/suggest/migration.js';
import type { FunctionalDependency } from '../../core/fds/name-dependencies.js';
import { KnownColumns } from './known-columns.js';
import * as z from 'zod';

const names = z.array(z.string());
const dependencies = z.array(z.object({ lhs: names, rhs: z.string() }));
/** PostgreSQL would cut a longer name, and a zero byte would end the script early. */
const tableName = z.string().refine((name) => /^[^\0]+$/.test(name) && Buffer.byteLength(name) <= 63, 'not a name');
const suggestedSchema = z.object({
  relations: z.array(z.object({ name: tableName, columns: names, key: names })),
  foreignKeys: z.array(z.object({ relation: tableName, columns: names, references: tableName })),
  repairFirst: dependencies.optional(),
  ddl: z.string().optional(),
});
const claimsSchema = z.object({
  fds: dependencies,
  keys: z.array(names).optional(),
  maxLhs: z.number().int().nonnegative().optional(),
  normalization: z.object({ suggested: suggestedSchema.optional() }).optional(),
});

export interface ClaimedDependencies {
  fds: FunctionalDependency[];
  keys?: string[][];
  /** Longer FDs and keys are not claimed, and so are not missed. */
  maxLhs?: number;
  normalization?: { suggested?: Schema & { ddl?: string } };
}

/** What `discover` returns, or just its `fds`. */
export type Claims = ClaimedDependencies | FunctionalDependency[];

export interface ClaimsCheck {
  /** Claimed, but they do not hold. */
  false: FunctionalDependency[];
  /** Minimal FDs that hold, but were not claimed: the first million. */
  missing: FunctionalDependency[];
  /** These two are empty if no keys were claimed. */
  falseKeys: string[][];
  missingKeys: string[][];
  /** Names that are no column of the table. A claim that has one is false. */
  unknownColumns: string[];
  /** Claims that name a column outside `--fd-columns`, whose FDs were not kept. */
  ignored: number;
  /** Of a table with a bound: the claims that are longer, and so are judged neither true nor false. */
  notVouchedFor?: { fds: FunctionalDependency[]; keys: string[][] };
  /** If only left sides of at most this many columns were claimed, or kept. */
  maxLhs?: number;
  /** What is wrong with the suggested schema, if one was claimed. */
  suggestion?: string[];
}

export function readClaims(claims: string | Claims): ClaimedDependencies {
  const remedy = 'Give the output of f2-pg discover --json: {"fds": [{"lhs": ["a"], "rhs": "b"}]}.';
  return parseClaims(claims, claimsSchema, 'fds', remedy);
}

/** A table may have more FDs than can ever be listed, so the search ends at the limit. */
function unclaimed<Item>(truth: Iterable<Item>, claimed: Item[], idOf: (item: Item) => string): Item[] {
  const ids = new Set(claimed.map(idOf));
  const missing: Item[] = [];
  for (const item of truth) if (!ids.has(idOf(item)) && missing.push(item) === LIMITS.fds) break;
  return missing;
}

function checkDependencies(claims: ClaimedDependencies, known: KnownColumns): ClaimsCheck {
  const fds = claims.fds.filter(({ lhs, rhs }) => known.inScope([...lhs, rhs]));
  const keys = claims.keys?.filter((key) => known.inScope(key));
  const reach = known.profile.upTo(claims.maxLhs ?? Infinity);
  const truth = listDependencies(reach, known.profiled);
  const isPastBound = ({ lhs, rhs }: FunctionalDependency): boolean => known.isTooLong(lhs) && known.indexOf(rhs) >= 0;
  const named = new Set<string>();
  for (const { lhs, rhs } of fds) for (const name of [...lhs, rhs]) named.add(name);
  for (const key of keys ?? []) for (const name of key) named.add(name);
  return {
    false: fds.filter((fd) => !isPastBound(fd) && !known.determines(fd.lhs, [fd.rhs])),
    missing: unclaimed(truth.fds, fds, ({ lhs, rhs }) => `${known.idOf(lhs)} ${known.indexOf(rhs)}`),
    falseKeys: keys?.filter((key) => !known.isTooLong(key) && !known.isKey(key)) ?? [],
    missingKeys: keys ? unclaimed(truth.keys, keys, (key) => known.idOf(key)) : [],
    unknownColumns: [...named].filter((name) => known.indexOf(name) < 0),
    ignored: claims.fds.length - fds.length + (claims.keys?.length ?? 0) - (keys?.length ?? 0),
    ...(known.profile.bound !== undefined && {
      notVouchedFor: { fds: fds.filter(isPastBound), keys: keys?.filter((key) => known.isTooLong(key)) ?? [] },
    }),
    ...(reach.bound !== undefined && { maxLhs: reach.bound }),
  };
}

function checkSuggestion(suggested: Schema, known: KnownColumns, { source, target, columns }: Manifest): string[] {
  return suggestionFaults(suggested, {
    tableNames: [target.name, source.name],
    columns: columns.map(({ name }) => name),
    determines: (lhs, rhs) => known.determines(lhs, rhs),
    // A column outside --fd-columns looks like a key to the provider. The DDL finds out whether it is one.
    isKey: (key) => !known.inScope(key) || known.isKey(key),
  });
}

export function judgeClaims(claims: ClaimedDependencies, manifest: Manifest): { check: ClaimsCheck; problem?: string } {
  const profiled = profiledNames(manifest);
  const unprofiled = manifest.columns.map(({ name }) => name).filter((name) => !profiled.includes(name));
  const known = new KnownColumns(storedProfile(manifest), profiled, unprofiled);
  const check = checkDependencies(claims, known);
  const suggested = claims.normalization?.suggested;
  if (suggested) check.suggestion = checkSuggestion(suggested, known, manifest);

  const wrong = check.false.length + check.falseKeys.length;
  const missing = check.missing.length + check.missingKeys.length;
  const atLeast = missing >= LIMITS.fds ? 'at least ' : '';
  const problems = [
    ...(wrong + missing > 0
      ? [`Of the claimed FDs and keys, ${wrong} are false, and ${atLeast}${missing} are missing.`]
      : []),
    ...(check.suggestion?.length ? ['The suggested schema is not sound.'] : []),
  ];
  return { check, problem: problems.length > 0 ? problems.join(' ') : undefined };
}
