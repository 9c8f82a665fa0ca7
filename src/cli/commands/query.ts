import { buffer } from 'node:stream/consumers';
import type { Command } from 'commander';
import { invalidOption, refused } from '../../core/errors.js';
import { query, type QueryOptions } from '../../api/commands/query.js';
import { decodeText, readTextFile } from '../../core/text-file.js';
import { type OutputFlags, perform } from '../action.js';
import { addCommand, COMMON, repeatable } from '../flags.js';
import { queryReport, readLines } from '../reports/query.js';
import { clean } from '../text.js';

type QueryFlags = Omit<QueryOptions, 'sql'> & OutputFlags & { file?: string; param?: string[]; csv?: boolean };

async function textOf(given: string | undefined, file: string | undefined): Promise<string> {
  if (given !== undefined && file !== undefined)
    throw invalidOption('The query is given twice.', 'Give it as an argument or with --file.');
  const place = file ?? given ?? '-';
  if (place !== '-') return file === undefined ? place : readTextFile(file, 'query file');
  if (process.stdin.isTTY && place !== (file ?? given))
    throw invalidOption('No query is given.', 'Give it as an argument, with --file, or on standard input.');
  const text = decodeText(await buffer(process.stdin));
  if (text === undefined)
    throw refused('FILE_UNREADABLE', 'Standard input is neither UTF-8 nor UTF-16.', 'Send it as UTF-8.');
  return text;
}

export function addQueryCommand(program: Command): void {
  addCommand(
    program,
    'query [select]',
    'answer a SELECT over stored tables, without restoring them',
    [...COMMON, 'targetSchema', 'asOf', 'jobs'],
    [
      `query 'SELECT * FROM orders WHERE customer = $1' --param 42 --target "$TARGET_URL"`,
      'query --file report.sql --csv > report.csv',
    ],
  )
    .option('--file <path>', 'read the query from a file (default without a query: standard input)')
    .addOption(repeatable('--param <value>', 'the value of $1, then of $2, and so on')())
    .option('--csv', 'print the answer as psql --csv does')
    .option('--into <table>', 'put the answer in a new table of the source database')
    .option('--no-index', 'read whole tables, so that the provider cannot see which rows were fetched together')
    .action(async (given: string | undefined, flags: QueryFlags) => {
      const { csv, json, quiet } = flags;
      if (csv && json) throw invalidOption('--json and --csv would share standard output.', 'Give one of them.');
      const options = {
        ...flags,
        sql: await textOf(given, flags.file),
        params: flags.param,
        output: csv ? process.stdout : undefined,
      };
      const result = await perform(
        { ...flags, terse: true },
        (hooks) => query({ ...options, ...hooks }),
        (answer) => (csv ? [] : queryReport(answer)),
      );
      if (csv && !quiet)
        process.stderr.write(
          readLines(result)
            .map((line) => `${clean(line)}\n`)
            .join(''),
        );
    });
}
