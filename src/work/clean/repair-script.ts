// The UPDATEs of --sql. Each is one line, so that a reviewer can delete it, and no name or value is in a comment.
import { isUtf8 } from 'node:buffer';
import type { Column } from '../../db/postgres/catalog.js';
import { compile, quoteName, tableId } from '../../db/postgres/sql.js';
import { setLocal } from '../../db/postgres/transaction.js';
import { groupingKey } from '../../db/source/expressions.js';
import type { Subject } from './read-subject.js';
import type { SuspectCell, SuspectRow, Suspects, Value } from './suspects.js';

/** With no index on the key, each UPDATE reads every row. Past this many in all, rows are found by their `ctid`. */
const MOST_ROWS_SCANNED = 200_000_000;
/** The text of these types depends on no setting. */
const PLAIN_TYPES = ['text', 'varchar', 'bpchar', 'int2', 'int4', 'int8', 'numeric', 'bool', 'uuid'];

const escapeByte = (character: string): string => `\\x${character.charCodeAt(0).toString(16).padStart(2, '0')}`;

/** A string constant on one line, whatever `standard_conforming_strings` is. */
function constant(value: Buffer): string {
  const isText = isUtf8(value);
  const text = value.toString(isText ? 'utf8' : 'latin1').replaceAll("'", "''");
  const escaped = text.replaceAll('\\', '\\\\').replaceAll(isText ? /[^ -~\x80-\uffff]/g : /[^ -~]/g, escapeByte);
  return `${escaped === text ? '' : 'E'}'${escaped}'`;
}

/** Writes the test that a column has a value: by its text, since the type's equality may be looser, or absent. */
function valueTest(column: Column): (value: Value) => string {
  const compared = compile(groupingKey(column)).sql;
  // IS NULL would also be true of a composite whose fields are all NULL.
  const isNull = `${quoteName(column.name)} ${column.builtIn === null ? 'IS NOT DISTINCT FROM NULL' : 'IS NULL'}`;
  return (value) => (value === null ? isNull : `${compared} = ${constant(value)}`);
}

/** Whether one row, once repaired, would pass for another that is still to be. Only whole rows can be mistaken so. */
function wouldRepairTwice(suspects: Suspects): boolean {
  const idOf = (values: Value[]): string => JSON.stringify(values.map((value) => value?.toString('latin1')));
  const before = new Set(Array.from(suspects.rows(), ({ key }) => idOf(key)));
  for (const { key, cells } of suspects.rows()) {
    for (const { column, likely } of cells) key[column] = likely;
    if (before.has(idOf(key))) return true;
  }
  return false;
}

function needsPlaces({ key, hasPlaces, rows }: Subject, suspects: Suspects): boolean {
  if (!hasPlaces) return false;
  return rows.rowCount * suspects.count > MOST_ROWS_SCANNED || (key.kind === 'wholeRow' && wouldRepairTwice(suspects));
}

function* updates(subject: Subject, suspects: Suspects, byPlace: boolean): Generator<string> {
  const { columns, key } = subject;
  const table = compile(tableId(subject.table)).sql;
  const tests = columns.map(valueTest);
  // A declared key is compared by its own operator, which its index serves.
  const keyTest = (column: number, value: Value): string =>
    key.kind === 'declared' ? `${quoteName(columns[column]!.name)} = ${constant(value!)}` : tests[column]!(value);
  const update = (row: SuspectRow, cells: SuspectCell[]): string => {
    const changes = cells.map(({ column, likely }) => `${quoteName(columns[column]!.name)} = ${constant(likely)}`);
    const conditions = [
      ...(byPlace ? [`ctid = '${row.place!}'`] : []),
      ...key.columns.map((column, at) => keyTest(column, row.key[at]!)),
      ...(key.kind === 'wholeRow' ? [] : cells.map(({ column, value }) => tests[column]!(value))),
    ];
    return `UPDATE ${table} SET ${changes.join(', ')} WHERE ${conditions.join(' AND ')};\n`;
  };
  // Rows that are equal throughout get the same repairs, and one statement makes them all.
  const written = new Set<string>();
  for (const row of suspects.rows()) {
    // An update changes a row's ctid and its whole text, so a row that is found by either gets one statement.
    if (byPlace) yield update(row, row.cells);
    else if (key.kind !== 'wholeRow') for (const cell of row.cells) yield update(row, [cell]);
    else {
      const statement = update(row, row.cells);
      if (written.size < written.add(statement).size) yield statement;
    }
  }
}

export function* repairScript(subject: Subject, suspects: Suspects): Generator<string> {
  if (suspects.count === 0) {
    yield '-- f2-pg clean found nothing to repair.\n';
    return;
  }
  const byPlace = needsPlaces(subject, suspects);
  const isPlain = subject.columns.every(({ builtIn }) => PLAIN_TYPES.includes(builtIn ?? ''));
  yield `-- Repairs that f2-pg clean proposes. Read them first, and delete the lines that you do not want.
-- A line changes nothing if its cell no longer has the old value.\n`;
  if (byPlace)
    yield '-- The table has no key, so rows are found by ctid too. A line misses a row that was updated or moved since.\n';
  const settings = { client_encoding: 'UTF8', ...(!isPlain && subject.textSettings) };
  yield `BEGIN;\n${setLocal(settings).replaceAll('; ', ';\n')};\n`;
  yield* updates(subject, suspects, byPlace);
  yield 'COMMIT;\n';
}
