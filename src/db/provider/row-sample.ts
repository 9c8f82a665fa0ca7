import { randomInt } from 'node:crypto';
import { sql } from 'kysely';
import { ROW_COLUMN } from '../postgres/names.js';
import { tableId, type TableName } from '../postgres/sql.js';
import type { RowPlace } from './stored-rows.js';

/** Each run shuffles the rows that it numbers, so every nth number gives a random sample with a fair share of each run's. */
export function everyNthRow(table: TableName, step: number): RowPlace {
  const isTaken = sql`${sql.id(ROW_COLUMN)} % ${sql.lit(step)} = ${sql.lit(randomInt(step))}`;
  return { ...table, earlier: sql`(SELECT * FROM ${tableId(table)} WHERE ${isTaken}) AS sample` };
}
