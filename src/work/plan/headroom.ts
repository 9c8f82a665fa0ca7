// A table that takes deltas keeps its widths until it is encrypted afresh, so they leave room for slightly longer values.
import { LIMITS } from '../../core/limits.js';
import type { Column } from '../../db/postgres/catalog.js';
import type { ColumnCensus } from './column-census.js';

const HEADROOM = { share: 1 / 8, least: 2, most: 2 ** 20 };
/** For a column that has only NULLs, if its type does not say. */
const FIRST_VALUE_BYTES = 39;

/** The longest text that a type's everyday values have. */
const USUAL_BYTES: Record<string, number | undefined> = {
  bool: 1,
  int2: 6,
  int4: 11,
  int8: 20,
  float4: 15,
  float8: 24,
  date: 10,
  time: 15,
  timestamp: 26,
  timestamptz: 29,
  uuid: 36,
};

/** No room is left beyond this. A string's declared length counts characters, so other than ASCII may still pass it. */
function usualBytes({ builtIn, type }: Column): number {
  const declared = builtIn === 'varchar' || builtIn === 'bpchar' ? /\((\d+)\)$/.exec(type)?.[1] : undefined;
  return declared === undefined ? (USUAL_BYTES[builtIn ?? ''] ?? LIMITS.valueBytes) : Number(declared);
}

/** The longest value that a cell should take. A pack has no one type, and is given no `column`. */
export function longestExpected({ lengths: { longest }, hasNull, constant }: ColumnCensus, column?: Column): number {
  const more = Math.min(HEADROOM.most, Math.max(HEADROOM.least, Math.ceil(HEADROOM.share * longest)));
  const expected = Math.max(longest + more, hasNull && constant ? FIRST_VALUE_BYTES : 0);
  return Math.max(longest, Math.min(expected, column ? usualBytes(column) : LIMITS.storedRowBytes));
}
