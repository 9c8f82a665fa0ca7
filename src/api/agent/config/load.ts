import os from 'node:os';
import path from 'node:path';
import { invalidOption } from '../../../core/errors.js';
import { checkRehearsal, type RehearsalOptions } from '../../commands/verify.js';
import { parseConnectionString } from '../../../db/postgres/connection/parse.js';
import { displayName } from '../../../db/postgres/sql.js';
import { writeRequest } from '../../../work/write/request.js';
import { durationParser, PARSERS, splitNames } from '../../../db/job/settings.js';
import { tableChoice } from '../../../db/job/table-choice.js';
import { targetSchemaOf } from '../../../db/provider/target-name.js';
import { readTextFile } from '../../../core/text-file.js';
import { type Config, type ConfigEntry, targetsOf } from './config.js';
import { checkTimezone, nextTime } from './timetable.js';
import { YamlReader } from './yaml-reader.js';

type Rules = Record<string, (text: string, folder: string) => unknown>;

const asIs = (text: string): string => text;
const checked = (check: (text: string) => unknown) => (text: string) => {
  check(text);
  return text;
};
const connection = checked(parseConnectionString);

const oneOrList = (text: string): string[] => [text];
const resolvePath = (text: string, folder: string): string =>
  path.resolve(
    folder,
    text.replace(/^~(?=\/)/, () => os.homedir()),
  );

function yesOrNo(text: string): boolean {
  if (/^(true|yes|on)$/i.test(text)) return true;
  if (/^(false|no|off)$/i.test(text)) return false;
  throw invalidOption('This is neither true nor false.', 'Write true or false.');
}

const SHARED: Rules = {
  source: connection,
  target: connection,
  ledger: (text) => text !== 'false' && connection(text),
  'lock-timeout': PARSERS.lockTimeout,
  'key-file': resolvePath,
  'key-command': asIs,
  'password-command': asIs,
  'target-password-command': asIs,
  'target-schema': checked((targetSchema) => targetSchemaOf({ targetSchema })),
  alpha: PARSERS.alpha,
  split: PARSERS.split,
  'max-overhead': PARSERS.maxOverhead,
  padding: PARSERS.padding,
  'max-lhs': PARSERS.maxLhs,
  columns: splitNames,
  exclude: splitNames,
  'fd-columns': splitNames,
  where: asIs,
  index: splitNames,
  'index-keys': yesOrNo,
  keep: PARSERS.keep,
  'max-delete': PARSERS.maxDelete,
  'revise-fds': PARSERS.reviseFds,
  'near-fds': yesOrNo,
  engine: PARSERS.engine,
  'sample-rows': PARSERS.sampleRows,
  jobs: PARSERS.jobs,
  'memory-limit': PARSERS.memoryLimit,
  check: yesOrNo,
  schedule: checked((schedule) => nextTime(schedule, undefined, new Date())),
  timezone: checked(checkTimezone),
};
const AGENT: Rules = {
  retries: PARSERS.retries,
  'retry-delay': durationParser('retry-delay'),
  'metrics-port': PARSERS.metricsPort,
  'metrics-address': PARSERS.metricsAddress,
};
const schemaName = checked((schema) => tableChoice({ schema }));

const SCHEMA: Rules = {
  schema: schemaName,
  'all-schemas': yesOrNo,
  'exclude-schema': oneOrList,
  rehearse: yesOrNo,
  'rehearse-on': connection,
  'exclude-table': oneOrList,
  'exclude-table-data': oneOrList,
  'drop-missing': yesOrNo,
  // A bare name is looked for on the PATH.
  'pg-dump': (text, folder) => (text.includes('/') ? resolvePath(text, folder) : text),
};
const TABLE: Rules = { table: asIs, tables: oneOrList, as: asIs, ...SCHEMA, ...SHARED };

/** `${NAME}` and `${NAME:-default}`; `$${` is a literal `${`. It is done after parsing, so a value cannot add keys. */
function substitute(text: string): string {
  return text.replaceAll(/\$\$\{|\$\{(?:(\w+)(?::-([^}]*))?\})?/g, (match, name?: string, fallback?: string) => {
    if (match === '$${') return '${';
    if (name === undefined)
      throw invalidOption('A variable is not written as ${NAME}.', 'For a literal ${, write $${.');
    const value = process.env[name] || fallback;
    if (value === undefined)
      throw invalidOption(`The variable ${name} is not set.`, `Set it, or write \${${name}:-default}.`);
    return value;
  });
}

function readValue(reader: YamlReader, name: string, node: unknown, rule: Rules[string], folder: string): unknown {
  const items = [splitNames, oneOrList, schemaName].some((listing) => listing === rule) ? reader.list(node) : undefined;
  if (items) return items.map((item) => reader.at(item, () => substitute(reader.text(item, 'A name'))));
  const text = reader.text(node, `"${name}"`);
  // A password command has variables that only its own run sets.
  const substituted = name.endsWith('password-command') ? text : reader.at(node, () => substitute(text));
  // The shell expands a command's variables itself, which keeps their values from being read as commands.
  return reader.at(node, () => rule(name === 'key-command' ? text : substituted, folder));
}

function readKeys(
  reader: YamlReader,
  entries: ReturnType<YamlReader['entries']>,
  rules: Rules,
  folder: string,
): Record<string, unknown> {
  const values: Record<string, unknown> = {};
  for (const { name, key, value } of entries) {
    if (!Object.hasOwn(rules, name)) {
      const shown = /^[\w -]{1,40}$/.test(name) ? `"${name}"` : 'This';
      throw reader.error(key, `${shown} is not a key here.`, `The keys are: ${Object.keys(rules).join(', ')}.`);
    }
    values[name.replaceAll(/-(.)/g, (_, letter: string) => letter.toUpperCase())] = readValue(
      reader,
      name,
      value,
      rules[name]!,
      folder,
    );
    if ('keyFile' in values && 'keyCommand' in values)
      throw reader.error(key, 'The key is given in two ways.', 'Keep key-file or key-command.');
  }
  return values;
}

/** Reads and checks a configuration file. Paths in it count from its own folder. */
export function loadConfig(file: string): Config {
  const reader = new YamlReader(file, readTextFile(file, 'configuration file'));
  const folder = path.dirname(path.resolve(file));
  const top = reader.entries(reader.root, 'The configuration');
  const settings = top.filter(({ name }) => name !== 'tables');
  const rules = { ...SHARED, ...SCHEMA, ...AGENT, tables: asIs };
  const { retries, retryDelay, metricsPort, metricsAddress, schema, allSchemas, ...given } = readKeys(
    reader,
    settings,
    rules,
    folder,
  );
  const { excludeTable, excludeTableData, excludeSchema, dropMissing, pgDump, rehearse, rehearseOn, ...shared } = given;
  const whole = top.find(({ name }) => name === 'schema' || (name === 'all-schemas' && allSchemas));
  const listNode = top.find(({ name }) => name === 'tables')?.value;
  const listed = (reader.list(listNode) ?? []).map((node) => ({
    node,
    own: readKeys(reader, reader.entries(node, 'A table'), TABLE, folder),
  }));
  if (whole && listNode !== undefined)
    throw reader.error(
      listNode,
      'The top has both a schema and tables.',
      'Under "tables:", write the schema as "- schema: NAME".',
    );
  if (whole)
    listed.push({
      node: whole.value,
      own: { ...(schema !== undefined && { schema }), ...(allSchemas === true && { allSchemas }) },
    });
  if (listed.length === 0)
    throw reader.error(listNode, 'No table is listed.', 'Under "tables:", add a line such as "- table: orders".');

  const places = new Set<string>();
  const tables = listed.map(({ node, own }) => {
    if (['table', 'tables', 'schema', 'allSchemas'].filter((key) => own[key]).length !== 1)
      throw reader.error(
        node,
        'This entry names no table, or names them in two ways.',
        'Give one of "table: NAME", "tables: [A, B]", "schema: NAME" and "all-schemas: true".',
      );
    const hasOwnKey = 'keyFile' in own || 'keyCommand' in own;
    const entry = {
      ...shared,
      ...(Boolean(own.schema ?? own.allSchemas) && {
        excludeTable,
        excludeTableData,
        excludeSchema,
        dropMissing,
        pgDump,
        rehearse,
        rehearseOn,
      }),
      ...(hasOwnKey && { keyFile: undefined, keyCommand: undefined }),
      ...own,
    } as ConfigEntry;
    reader.at(node, () => checkRehearsal(writeRequest('sync', entry).choice, entry as RehearsalOptions));
    for (const target of reader.at(node, () => targetsOf(entry)).map(displayName)) {
      const place = JSON.stringify([entry.target ?? entry.source, target]);
      if (places.has(place))
        throw reader.error(
          node,
          `Two tables would both be stored as ${target}.`,
          'Give one of them "as:" or "target-schema:".',
        );
      places.add(place);
    }
    return entry;
  });
  return { tables, retries, retryDelay, metricsPort, metricsAddress } as Config;
}

export function configOf(config: string | Config): Config {
  return typeof config === 'string' ? loadConfig(config) : config;
}
