import { appendCell, NEWLINE, parseLines, TAB } from '../../src/core/rows/copy-text.js';
import { CodedTableBuilder } from '../../src/core/fds/memory/coded-table.js';
import { RepeatSurvey } from '../../src/core/fds/memory/repeat-filter.js';
import { ByteList } from '../../src/core/rows/bytes.js';
import { hashColumns } from '../../src/core/rows/row-batch.js';
import type { Rows } from './brute-force.js';

export function linesOf(rows: Rows) {
  const lines = new ByteList();
  for (const row of rows) {
    row.forEach((cell, column) => {
      appendCell(lines, cell === null ? null : Buffer.from(String(cell)));
      lines.appendByte(column + 1 < row.length ? TAB : NEWLINE);
    });
  }
  return lines.bytes();
}

export const batchOf = (rows: Rows, width: number) => parseLines(linesOf(rows), width);

export function codedOf(rows: Rows, width: number, surveyFirst = false) {
  const batch = batchOf(rows, width);
  const columns = [...Array(width).keys()];
  const filters = columns.map((column) => {
    const survey = new RepeatSurvey();
    survey.add(hashColumns(batch, [column])[0]);
    return survey.finish();
  });
  const builder = new CodedTableBuilder(columns, surveyFirst ? { rowCount: rows.length, filters } : undefined);
  builder.add(batch);
  return builder.build();
}

export async function collect<T>(items: AsyncIterable<T>) {
  const all: T[] = [];
  for await (const item of items) all.push(item);
  return all;
}
