import { collations, extensions, schemas, sequences, types } from './foundations.js';
import { casts, routines, views } from './free-standing.js';
import type { ObjectKind } from './kind.js';
import {
  checks,
  defaults,
  foreignKeys,
  indexes,
  keys,
  memberships,
  policies,
  rules,
  statistics,
  triggers,
} from './on-tables.js';

/** What can be set aside with a table. In the order in which they are created, unless one uses another. */
export const KINDS: ObjectKind[] = [
  defaults,
  checks,
  keys,
  indexes,
  foreignKeys,
  statistics,
  routines,
  casts,
  views,
  triggers,
  rules,
  policies,
  memberships,
];

/** What stands on no relation, and is made before the rows. */
export const FREE_KINDS: ObjectKind[] = [schemas, extensions, collations, types, sequences, routines, casts, views];

export const KINDS_ON_RELATIONS = KINDS.filter((kind) => !FREE_KINDS.includes(kind));
