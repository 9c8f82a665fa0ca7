import { invalidOption } from '../../core/errors.js';
import type { StoredSettings } from '../../core/format/manifest/settings-schema.js';
import type {
  EngineOptions,
  IndexOptions,
  KeepOptions,
  KeyOptions,
  SchemeOptions,
  SelectionOptions,
  TableOptions,
} from '../../db/job/options.js';
import { engineSettings, PARSERS, type EngineSettings, schemeSettings } from '../../db/job/settings.js';
import { type ChoiceOptions, tableChoice, type TableChoice } from '../../db/job/table-choice.js';
import { checkWholeTables } from '../../db/source/choose-tables.js';
import { type Naming, namingOf } from '../../db/provider/target-name.js';

export interface WriteOptions extends TableOptions, KeyOptions, IndexOptions, KeepOptions {
  /** Replace a table that f2-pg made even if it is another source's, under another key, or damaged. */
  replace?: boolean;
}

/** For `schema` and `allSchemas` only. */
export interface SchemaOptions {
  /** Remove at the provider the tables that have left the source. */
  dropMissing?: boolean;
  /** The program that reads the schema's definitions. The default is a fitting pg_dump on the PATH. */
  pgDump?: string;
}

/** What a command that writes ciphertext was asked for, checked and with its defaults filled in. */
export interface WriteRequest {
  command: 'encrypt' | 'sync';
  choice: TableChoice;
  naming: Naming;
  key: KeyOptions;
  replace: boolean;
  /** A table's settings, given those that it or its schema was stored with. */
  settings: (stored?: StoredSettings) => StoredSettings;
  /** The selection as it was given. */
  given: SelectionOptions & IndexOptions;
  engine: EngineSettings;
  keep?: string | number;
  /** The percentage of a table's rows that a sync may delete or change. */
  maxDelete?: number;
  /** Rewrite every table, so that row numbers no longer tell when rows came. */
  reshuffle: boolean;
  dropMissing: boolean;
  pgDump?: string;
  /** Whether a damaged manifest may be mended from its copy. */
  repairs: boolean;
  /** Another transaction's exported snapshot, to read the source as of. */
  snapshot?: string;
}

export interface SafeguardOptions {
  /** Refuse a sync that deletes or changes more than this share of a table's rows, such as `20%`. */
  maxDelete?: `${number}%`;
  /** Encrypt afresh, so that row numbers no longer tell when each row came. */
  reshuffle?: boolean;
}

type Given = SafeguardOptions &
  Omit<WriteOptions, 'table'> &
  ChoiceOptions &
  SchemaOptions &
  SchemeOptions &
  SelectionOptions &
  EngineOptions;

export function writeRequest(command: WriteRequest['command'], options: Given): WriteRequest {
  const { key, keyFile, keyCommand, replace = false, dropMissing = false, pgDump } = options;
  const choice = tableChoice(options);
  checkWholeTables(choice, options);
  if (!choice.scope && (dropMissing || pgDump !== undefined))
    throw invalidOption(
      '--drop-missing and --pg-dump are for a whole schema.',
      'Give --schema NAME or --all-schemas, or leave them out.',
    );
  if (choice.scope && Array.isArray(options.index))
    throw invalidOption(
      "--index names one table's columns, so it cannot go with whole schemas.",
      'Use --index-keys, or sync that table by itself with --index.',
    );
  const afresh = schemeSettings(options);
  return {
    command,
    choice,
    naming: namingOf(options),
    key: { key, keyFile, keyCommand },
    replace,
    settings: (stored) =>
      command === 'sync' && stored ? { ...schemeSettings(options, stored), only: stored.only } : afresh,
    given: options,
    engine: engineSettings(options),
    keep: options.keep === undefined ? undefined : PARSERS.keep(options.keep),
    maxDelete: options.maxDelete === undefined ? undefined : parseFloat(PARSERS.maxDelete(options.maxDelete)),
    reshuffle: options.reshuffle ?? false,
    dropMissing,
    pgDump,
    repairs: false,
  };
}
