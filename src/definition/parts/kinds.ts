import { casts, routines, views } from './free-standing.js';
import type { PartKind } from './kind.js';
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

/** In the order in which they are created, unless one uses another. */
export const KINDS: PartKind[] = [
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
