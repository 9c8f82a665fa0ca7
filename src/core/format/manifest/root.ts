// The root: the one record that says what a store holds. Later releases must keep reading it: only add optional fields.
import { createHash, randomBytes, randomUUID } from 'node:crypto';
import * as z from 'zod';
import { hasCode, tampered } from '../../errors.js';
import { KEY_BYTES } from '../cipher/run-keys.js';
import { count, hex, names } from './fields.js';
import type { Manifest } from './manifest-schema.js';
import type { MasterKey } from './master-key.js';
import { schemaDefinitionSchema } from './schema-definition.js';
import { seal, type SealedManifest, unseal } from './sealing.js';
import { exclusionsSchema, settingsSchema, type StoredSettings } from './settings-schema.js';

const time = z.iso.datetime();

const rootTable = z.object({
  /** In the store. */
  name: z.string(),
  source: z.object({ server: z.string().optional(), database: z.string(), schema: z.string(), name: z.string() }),
  /** Of its manifest. A run seals one manifest for a table, so this pins it as its hash would, and outlasts a rotation. */
  runId: z.uuid(),
  /** No manifest that was ever committed under this name has a higher one. */
  generation: count,
  rows: count,
  settings: settingsSchema,
  /** What the source's catalog knew it by. `kind` is pg_class's, with a `+` for a partition. */
  identity: z
    .object({
      oid: count,
      kind: z.string(),
      /** The partitions and heirs whose rows are stored as its own. */
      parts: z.array(count).optional(),
    })
    .optional(),
  /** If its settings name columns: all that the source had, and the former names of those that were renamed. */
  columns: z
    .array(z.object({ name: z.string(), number: count.optional(), isFormer: z.boolean().optional() }))
    .optional(),
  /** Columns that were excluded and then dropped. One that takes such a name is excluded too. */
  droppedExclusions: names.optional(),
  /** The source's snapshot, as pg_current_snapshot gives it. */
  snapshot: z.string().optional(),
  /** `left`: its source is gone, and its rows stay. `lost`: its rows are gone, and only its settings stay. */
  state: z.enum(['left', 'lost']).optional(),
});

const rootRecord = z.object({
  name: z.string(),
  runId: z.uuid(),
  /** They move with every insert, so they are here, and versions share the record. */
  sequences: schemaDefinitionSchema.shape.sequences.optional(),
  /** What the record says of its choice of tables, so that the ledger's copy of the root has it too. */
  choice: z.object({
    settings: settingsSchema,
    excluded: names,
    excludedSchemas: names.optional(),
    exclusions: exclusionsSchema.optional(),
  }),
  /** The schemas whose definitions a later record has otherwise. */
  outdatedIn: names.optional(),
  /** The tables that another run has written since. */
  laterTables: names.optional(),
  isLost: z.boolean().optional(),
});

const change = z.object({
  table: z.string(),
  what: z.enum(['added', 'rewritten', 'changed', 'left', 'removed']),
  /** Source rows, if it was changed. */
  inserted: count.optional(),
  deleted: count.optional(),
});

const rootSchema = z.object({
  runId: z.uuid(),
  storeId: z.uuid(),
  /** A writer that finds the store rolled back goes on under a new id. These are all the earlier ones. */
  formerIds: z.array(z.uuid()).optional(),
  /** Counts the commits. */
  counter: count,
  /** The hash of the root before. */
  parent: hex.optional(),
  /** Counts the commits that changed rows or definitions. */
  version: count,
  at: time,
  /** As --keep gave it, or else the default for new stores of whole schemas. */
  keep: z.union([z.string(), count]).optional(),
  tables: z.array(rootTable),
  /** The latest last. */
  records: z.array(rootRecord),
  /** What this version changed. */
  changes: z.array(change),
  changedDefinitions: z.boolean().optional(),
  /** The kept versions, oldest first, with their roots' runs. One that a mass deletion ended has `keepUntil`. */
  earlier: z.array(z.object({ version: count, runId: z.uuid(), at: time, keepUntil: time.optional() })),
});

export type Root = z.infer<typeof rootSchema>;
export type RootTable = z.infer<typeof rootTable>;
export type RootRecord = z.infer<typeof rootRecord>;
export type TableChange = z.infer<typeof change>;

/** The name that every root is sealed under. */
export const ROOT = '_f2_root';

/** Owners with different keys can share a target schema, so each key has a root of its own. */
export const rootName = (key: MasterKey): string => `${ROOT}:${key.id.toString('hex')}`;

export const hashOfRoot = ({ body }: SealedManifest): string => createHash('sha256').update(body).digest('hex');

export function sealRoot(root: Root, schema: string, key: MasterKey): SealedManifest {
  const unsealed = { content: root, dataKey: randomBytes(KEY_BYTES), isDeflated: true };
  return seal(unsealed, { runId: root.runId }, { schema, name: ROOT }, key);
}

export function openRoot(sealed: SealedManifest, schema: string, key: MasterKey): Root {
  const label = `the store "${schema}"`;
  const changed = (): Error =>
    tampered(
      `The root of ${label} was changed, or was written for another schema.`,
      'If you renamed the schema, rename it back. If not, sync --check writes the root again.',
    );
  if (sealed.format < 4 || !key.id.equals(sealed.keyId)) throw changed();
  try {
    return rootSchema.parse(unseal(sealed, { schema, name: ROOT }, key, label).content);
  } catch (error) {
    throw hasCode(error, 'TAMPERED') ? changed() : error;
  }
}

/** Whether the settings keep some of a table's rows, columns or FDs from the provider. */
export const withholds = ({ columns, exclude, where, fdColumns }: StoredSettings): boolean =>
  (columns ?? where ?? fdColumns) !== undefined || Boolean(exclude?.length);

export const namesColumns = (settings: StoredSettings): boolean => withholds(settings) || settings.index !== undefined;

export function emptyRoot(): Root {
  const ids = { runId: randomUUID(), storeId: randomUUID() };
  return {
    ...ids,
    counter: 0,
    version: 0,
    at: new Date(0).toISOString(),
    tables: [],
    records: [],
    changes: [],
    earlier: [],
  };
}

/** What a root takes from a table's manifest. */
export function rootTableOf(manifest: Manifest): RootTable {
  const { target, source, runId, generation = 0, rows, settings } = manifest;
  const known = [...manifest.columns.map(({ name }) => name), ...(settings.exclude ?? [])];
  const columns = namesColumns(settings) ? known.map((name) => ({ name })) : undefined;
  return { name: target.name, source, runId, generation, rows: rows.source, settings, columns };
}

export const currentTables = ({ tables }: Root): RootTable[] => tables.filter(({ state }) => state === undefined);
