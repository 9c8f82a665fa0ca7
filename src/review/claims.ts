import { z } from 'zod';
import { refused } from '../errors.js';
import { profiledNames, storedProfile } from '../manifest/manifest.js';
import type { Manifest } from '../manifest/manifest-schema.js';
import { type ColumnSet, setOf } from '../profile/column-set.js';
import { type FunctionalDependency, nameDependencies } from '../profile/name-dependencies.js';
import type { Profile } from '../profile/profile.js';
import { readTextFile } from '../text-file.js';

const fdList = z.array(z.object({ lhs: z.array(z.string()), rhs: z.string() }));
const claimsSchema = z.object({ fds: fdList, keys: z.array(z.array(z.string())).optional() });

export interface ClaimedDependencies {
  fds: FunctionalDependency[];
  keys?: string[][];
}

/** What `discover` returns, or just its `fds`. */
export type Claims = ClaimedDependencies | FunctionalDependency[];

export interface ClaimsCheck {
  /** Claimed, but they do not hold. */
  false: FunctionalDependency[];
  /** Minimal FDs that hold, but were not claimed. */
  missing: FunctionalDependency[];
  /** These two are empty if no keys were claimed. */
  falseKeys: string[][];
  missingKeys: string[][];
  /** Names that are no column of the table. A claim that has one is false. */
  unknownColumns: string[];
  /** Claims that name a column outside `--fd-columns`, whose FDs were not kept. */
  ignored: number;
}

export function readClaims(claims: string | Claims): ClaimedDependencies {
  const remedy = 'Give the output of f2-pg discover --json: {"fds": [{"lhs": ["a"], "rhs": "b"}]}.';
  let value: unknown = claims;
  if (typeof claims === 'string') {
    const text = readTextFile(claims, 'claims file');
    try {
      value = JSON.parse(text);
    } catch {
      throw refused('INVALID_CLAIMS', `The claims file ${claims} is not JSON.`, remedy);
    }
  }
  const { data, error } = claimsSchema.safeParse(Array.isArray(value) ? { fds: value } : value);
  if (data) return data;
  const { path, message } = error.issues[0]!;
  throw refused('INVALID_CLAIMS', `The claims are malformed at ${path.join('.') || 'the top'} (${message}).`, remedy);
}

/** `names` are the profile's columns, and `unprofiled` the table's others. */
export function checkClaims(
  claims: ClaimedDependencies,
  profile: Profile,
  names: string[],
  unprofiled: string[],
): ClaimsCheck {
  // Some editors save accents in another Unicode form.
  const composed = names.map((name) => name.normalize());
  const indexOf = (name: string): number =>
    names.includes(name) ? names.indexOf(name) : composed.indexOf(name.normalize());
  const setNamed = (columns: string[]): ColumnSet | undefined => {
    const indexes = columns.map(indexOf);
    return indexes.includes(-1) ? undefined : setOf(indexes);
  };
  const determines = (lhs: string[], target: ColumnSet | undefined): boolean => {
    const set = setNamed(lhs);
    return set !== undefined && target !== undefined && profile.unrefuted(set, target) === target;
  };
  const inScope = (columns: string[]): boolean => !columns.some((name) => unprofiled.includes(name));
  const fds = claims.fds.filter(({ lhs, rhs }) => inScope([...lhs, rhs]));
  const keys = claims.keys?.filter(inScope);

  const truth = nameDependencies(profile, names);
  const idOf = ({ lhs, rhs }: FunctionalDependency): string => `${String(setNamed(lhs))} ${indexOf(rhs)}`;
  const claimedFds = new Set(fds.map(idOf));
  const claimedKeys = new Set(keys?.map(setNamed));
  return {
    false: fds.filter(({ lhs, rhs }) => !determines(lhs, setNamed([rhs]))),
    missing: truth.fds.filter((fd) => !claimedFds.has(idOf(fd))),
    falseKeys: keys?.filter((key) => !determines(key, profile.identity)) ?? [],
    missingKeys: keys ? truth.keys.filter((key) => !claimedKeys.has(setNamed(key))) : [],
    unknownColumns: [...new Set([...fds.flatMap(({ lhs, rhs }) => [...lhs, rhs]), ...(keys?.flat() ?? [])])].filter(
      (name) => indexOf(name) < 0,
    ),
    ignored: claims.fds.length - fds.length + (claims.keys?.length ?? 0) - (keys?.length ?? 0),
  };
}

export function judgeClaims(claims: ClaimedDependencies, manifest: Manifest): { check: ClaimsCheck; problem?: string } {
  const names = profiledNames(manifest);
  const unprofiled = manifest.columns.map(({ name }) => name).filter((name) => !names.includes(name));
  const check = checkClaims(claims, storedProfile(manifest), names, unprofiled);
  const [wrong, missing] = [
    check.false.length + check.falseKeys.length,
    check.missing.length + check.missingKeys.length,
  ];
  return {
    check,
    problem:
      wrong + missing > 0 ? `Of the claimed FDs and keys, ${wrong} are false, and ${missing} are missing.` : undefined,
  };
}
