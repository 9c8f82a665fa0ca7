import { F2Error, invalidOption, refused } from '../../core/errors.js';
import { settleRuns } from '../../db/ledger/consult.js';
import { mirrorManifests, mirrorTable, probeLink, saveLink } from '../../db/ledger/links.js';
import { migrate } from '../../db/ledger/migrate.js';
import { foreignOptions } from '../../db/postgres/connection/foreign-options.js';
import { parseName } from '../../db/postgres/names.js';
import type { Session } from '../../db/postgres/session.js';
import { displayName } from '../../db/postgres/sql.js';
import { runJob } from '../../db/job/job.js';
import type { JobOptions } from '../../db/job/options.js';
import { listManifestNames } from '../../db/provider/manifest-store.js';
import { findShape } from '../../db/provider/stored-table.js';
import { targetSchemaOf } from '../../db/provider/target-name.js';

export interface LinkOptions extends JobOptions {
  targetSchema?: string;
  /** The schema for the foreign tables, and the foreign server's name. The default is `f2_provider`. */
  schema?: string;
  /** postgres_fdw options that replace those taken from `target`, for when the owner's server sees it differently. */
  serverOptions?: Record<string, string>;
}

export interface LinkResult {
  schema: string;
  /** The foreign tables. */
  tables: string[];
}

async function listEncrypted(target: Session, schema: string): Promise<Map<string, string[]>> {
  const tables = new Map<string, string[]>();
  for (const name of await listManifestNames(target, schema)) {
    const columns = (await findShape(target, { schema, name }))?.columns.filter(({ builtIn }) => builtIn === 'bytea');
    if (columns)
      tables.set(
        name,
        columns.map((column) => column.name),
      );
  }
  if (tables.size > 0) return tables;
  throw refused(
    'NOT_ENCRYPTED',
    `The schema "${schema}" of ${target.address} holds no encrypted table.`,
    'Encrypt one first, or check --target.',
  );
}

/** Makes the provider's encrypted tables foreign tables in the ledger's database. Later runs keep them in step. */
export function link(options: LinkOptions = {}): Promise<LinkResult> {
  return runJob(options, async (job) => {
    const { source = '', target: text = source } = options;
    if (typeof text !== 'string')
      throw invalidOption('postgres_fdw cannot use a pool.', 'Give the target as a connection string.');
    const targetSchema = targetSchemaOf(options);
    const localSchema = parseName(options.schema ?? 'f2_provider', '--schema');
    const target = await job.connect('target');
    await job.begin(target, 'write');
    const tables = await listEncrypted(target, targetSchema);
    const { server, login } = foreignOptions(target, text, job.ownerOf(text));

    const linked = { localSchema, address: target.address, targetSchema };
    await job.transaction('ledger', async (ledger) => {
      await migrate(ledger);
      await settleRuns(ledger, target);
      await saveLink(ledger, linked, { ...server, ...options.serverOptions }, login);
      await mirrorManifests(ledger, linked);
      for (const [name, columns] of tables) await mirrorTable(ledger, linked, name, columns);
      await probeLink(ledger, linked).catch((error: unknown) => {
        if (!(error instanceof F2Error)) throw error;
        const remedy =
          "Check that the owner's server can reach the provider: see --server-option. Unless the role is a superuser, the provider must ask for a password.";
        throw new F2Error('source', 'LINK_FAILED', `The link does not work, and was undone. ${error.problem}`, remedy);
      });
    });
    return {
      schema: localSchema,
      tables: [...tables.keys()].map((name) => displayName({ schema: localSchema, name })),
    };
  });
}
