// What discover reports of a profile.
import { LIMITS } from '../../core/limits.js';
import type { Column } from '../../db/postgres/catalog.js';
import type { TableName } from '../../db/postgres/sql.js';
import { namesOf } from '../../core/fds/column-set.js';
import {
  eachFd,
  type FunctionalDependency,
  nameDependencies,
  nameEachFd,
  nameEachKey,
  nameFds,
} from '../../core/fds/name-dependencies.js';
import type { Profile } from '../../core/fds/profile.js';
import { createStatement, fitName } from './normal-form-ddl.js';
import { bcnfViolations, eachBcnfViolation, thirdNormalForm } from './normalize.js';
import type { Repaired } from './suggest/outline.js';
import { type Suggestion, suggestSchema } from './suggest/suggest.js';

export interface Discovered {
  table: TableName;
  selected: Column[];
  /** The profile's columns: those of `--fd-columns`, or else all that are selected. */
  profiled: Column[];
  profile: Profile;
}

/** Each list is a sorted array, or past the limit on FDs a generator that finds its items as it is read. */
export interface DependencyLists {
  /** Minimal, as are the keys. */
  fds: Iterable<FunctionalDependency>;
  keys: Iterable<string[]>;
  mas: string[][];
}

export interface NormalForms {
  /** The schema that a person would draw: lossless, and split only on believable FDs. */
  suggested: Suggestion;
  /** The minimal FDs whose left side is not a superkey. */
  bcnfViolations: Iterable<FunctionalDependency>;
  /** A lossless decomposition into third normal form that keeps every FD. */
  relations: { name: string; columns: string[]; key: string[] }[];
  ddl: string;
  /** Present if `relations` heed only the FDs whose left sides have at most this many columns. */
  maxLhs?: number;
}

/** For a table past the limit, the synthesis takes only the shortest FDs. */
const SYNTHESIS_LIMITS = { fds: 50_000, lhs: 5 };

export function listDependencies(profile: Profile, names: string[]): DependencyLists {
  if (profile.hasAtMost(LIMITS.fds)) return nameDependencies(profile, names);
  return {
    fds: nameEachFd(eachFd(profile), names),
    keys: nameEachKey(profile, names),
    mas: profile.mas().map((mas) => namesOf(mas, names)),
  };
}

function shortened(profile: Profile): Profile {
  let short = profile.upTo(1);
  while (short.maxLhs < SYNTHESIS_LIMITS.lhs) {
    const longer = profile.upTo(short.maxLhs + 1);
    if (!longer.hasAtMost(SYNTHESIS_LIMITS.fds)) break;
    short = longer;
  }
  return short;
}

/** `listed` is the profile whose FDs are reported. The suggestion may need longer left sides than it has. */
export function normalForms(
  { table, selected, profiled, profile }: Discovered,
  listed: Profile,
  repaired?: Repaired,
): NormalForms {
  const names = profiled.map(({ name }) => name);
  const isHeld = listed.hasAtMost(LIMITS.fds);
  const synthesized = isHeld ? listed : shortened(listed);
  const parts = thirdNormalForm(synthesized).map((relation, at) => ({
    relation,
    name: fitName(table.name, `_${at + 1}`),
  }));
  return {
    suggested: suggestSchema(
      table.name,
      names,
      profile,
      selected.map(({ name }) => name),
      repaired,
    ),
    bcnfViolations: isHeld
      ? nameFds(bcnfViolations(listed), listed, names)
      : nameEachFd(eachBcnfViolation(listed), names),
    relations: parts.map(({ name, relation }) => ({
      name,
      columns: namesOf(relation.columns, names),
      key: namesOf(relation.key, names),
    })),
    ddl: parts.map(({ name, relation }) => createStatement(name, relation, profiled)).join('\n\n'),
    ...(synthesized.maxLhs < Infinity && { maxLhs: synthesized.maxLhs }),
  };
}
