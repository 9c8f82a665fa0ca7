import { sql } from 'kysely';
import { F2Error } from '../../../core/errors.js';
import type { SchemaDefinition } from '../../../core/format/manifest/schema-definition.js';
import { formatCount, listSome } from '../../../core/limits.js';
import type { Job } from '../../../db/job/job.js';
import { describeRelations } from '../../../db/postgres/catalog.js';
import { checkLockSlots } from '../../../db/postgres/lock-slots.js';
import { isLargeObjects } from '../../../db/postgres/names.js';
import type { Session } from '../../../db/postgres/session.js';
import { displayName } from '../../../db/postgres/sql.js';
import { commitWork } from '../../../db/postgres/transaction.js';
import { decryptResult, type DecryptResult, type Remains } from '../../read/result.js';
import type { StoredSet } from '../../read/stored-set.js';
import { labelOf, type Omission } from '../engine/omissions.js';
import type { Restoration } from '../engine/restoration.js';
import { chooseObjects, type Chosen } from './choose-objects.js';
import { withNewDatabase } from './create-database.js';
import { subtractExisting } from './existing-objects.js';
import type { Filling } from '../rows/fill-table.js';
import { attachPartitionsLast } from './late-partitions.js';
import { type Plan, runPasses } from './pass.js';
import { holdsRows } from '../refusals.js';
import { listMissingRoles, planRoles } from './roles.js';
import { advanceOldSequences, findSequences } from '../rows/sequences.js';

// Rebuilding schemas or tables under their own names, in one transaction.

export interface RestoreRequest {
  threads: number;
  create?: boolean;
  createRoles?: boolean;
  strict?: boolean;
}

export interface Restored extends Remains {
  tables: DecryptResult[];
  omissions: Omission[];
  fillings: Filling[];
  /** The stored roles that the server lacks, if anything was left out. */
  missingRoles: string[];
}

/** A table holds locks on its TOAST table and that one's index too. */
const LOCKS: Record<string, number | undefined> = { TABLE: 4, 'MATERIALIZED VIEW': 4, 'TABLE SETTING': 0, DEFAULT: 0 };

export const withoutPgDump = ({ leftOut }: SchemaDefinition): string[] =>
  leftOut.length > 0
    ? [`The definitions were stored without pg_dump, so these are left out: ${listSome(leftOut)}.`]
    : [];

/** One locale has several spellings, such as en_US.UTF-8 and en_US.utf8. */
const spelling = (locale: string): string => locale.toLowerCase().replaceAll('utf-8', 'utf8');

async function makePlan(
  job: Job,
  session: Session,
  chosen: Chosen,
  request: RestoreRequest & { isOfSchemas: boolean },
): Promise<Plan> {
  const { definition: stored, fillings } = chosen;
  const remainder = await subtractExisting(job, session, stored, request.isOfSchemas);
  const { definition, locale, uncompared } = remainder;
  // The database's owner comes first: only then may it own what is in `public`.
  if (request.create) definition.beforeRows.unshift(...(stored.ownership ?? []));
  await checkLockSlots(
    session,
    [...definition.beforeRows, ...definition.afterRows].reduce((sum, { kind }) => sum + (LOCKS[kind] ?? 1), 0),
    `Restoring ${formatCount(fillings.length)} tables`,
  );
  const found = await describeRelations(
    session,
    fillings.map(({ table }) => table),
    sql`NULL`,
  );
  for (const [index, filling] of fillings.entries())
    filling.wasThere = 'rp'.includes(found[index]?.kind ?? '-') && !isLargeObjects(filling.table);
  if (stored.origin && spelling(stored.origin.locale) !== spelling(locale))
    job.warn(
      `The source had ${stored.origin.locale}, and this database has ${locale}. Under another default collation, text may sort and compare differently. --create makes a database like the source.`,
    );
  if (request.isOfSchemas && uncompared.length > 0)
    job.note(`Here already, and not compared for lack of pg_dump: ${listSome(uncompared)}.`);
  const there = new Set(fillings.flatMap(({ table, wasThere }) => (wasThere ? displayName(table) : [])));
  return {
    ...remainder,
    definition: { ...definition, ...(await attachPartitionsLast(definition, there)) },
    fillings,
    threads: request.threads,
    oldSequences: await findSequences(session, stored.sequences),
    roles: request.createRoles ? await planRoles(job, session, stored) : undefined,
  };
}

/** A restore that finds nothing to do was most likely given the source itself. */
function refuseIfAllThere({ session, builder }: Restoration, { fillings }: Plan): void {
  const isFull = ({ manifest, outcome }: Filling): boolean => outcome === 'kept' || manifest!.rows.source > 0;
  const isIdle = fillings.every(({ wasThere, outcome }) => wasThere && outcome !== 'loaded');
  if (isIdle && fillings.some(isFull) && builder.made.every(({ kind }) => kind.endsWith('ACL')))
    throw holdsRows(`${session.address} already has ${listSome(fillings.map(({ table }) => displayName(table)))}.`);
}

/** DROP TABLE … CASCADE takes a table's heirs with it, and their rows are their own. */
async function listMissingHeirs(session: Session, { definition, fillings }: Plan): Promise<string[]> {
  const names = new Set(fillings.map(({ table }) => displayName(table)));
  const heirs = (definition.inheritance ?? []).flatMap(({ heir, parents }) =>
    parents.some((parent) => names.has(displayName(parent))) ? heir : [],
  );
  const found = await describeRelations(session, heirs, sql`NULL`);
  return heirs.flatMap((heir, index) =>
    found[index] ? [] : `${displayName(heir)} inherited from a restored table, and is missing. Restore it too.`,
  );
}

async function restoreInto(
  job: Job,
  chosen: Chosen,
  request: RestoreRequest & { isOfSchemas: boolean },
): Promise<Restored> {
  const { definition, fillings } = chosen;
  const session = await job.connect('source');
  await job.begin(session, 'write');
  const plan = await makePlan(job, session, chosen, request);
  const restoration = await runPasses(job, session, plan);
  const { omissions } = restoration;
  refuseIfAllThere(restoration, plan);
  const report = (): string[] => [...withoutPgDump(definition), ...omissions.warnings()];
  if (!request.isOfSchemas) for (const warning of await listMissingHeirs(session, plan)) omissions.warn(warning);
  const absent =
    omissions.entries.length > 0 && !request.createRoles ? await listMissingRoles(session, definition) : [];
  const missingRoles = absent.map(({ name }) => name);
  if (absent.length > 0) job.note(`--create-roles would make the missing roles: ${listSome(missingRoles)}.`);
  const refuseIfStrict = (): void => {
    const labels = omissions.entries.map(({ object }) => labelOf(object));
    if (!request.strict || report().length + labels.length === 0) return;
    const problem = `With --strict nothing was restored, since the result would differ from what was stored. ${report().join(' ') || listSome(labels)}`;
    const remedy = `${absent.length > 0 ? 'Add --create-roles or mend' : 'Mend'} the causes, or leave out --strict.`;
    throw new F2Error('mismatch', 'RESTORE_INCOMPLETE', problem, remedy);
  };
  refuseIfStrict();
  // No rollback undoes setval, so the sequences that were there move last.
  await advanceOldSequences(restoration, definition, plan);
  refuseIfStrict();
  for (const warning of report()) job.warn(warning);
  const leftOut = await omissions.leftOut([
    ...(plan.roles?.objects ?? []),
    ...definition.beforeRows,
    ...definition.afterRows,
  ]);
  await job.step('commit', undefined, () => commitWork(session));
  await job.disconnect(session);
  return {
    tables: fillings.map(({ turn, manifest, table }) => decryptResult(turn.job, manifest!, displayName(table))),
    leftOut: [...definition.leftOut.map((object) => ({ object })), ...leftOut],
    searchPath: definition.searchPath,
    omissions: omissions.entries,
    fillings,
    missingRoles,
  };
}

export async function restoreDatabase(job: Job, set: StoredSet, request: RestoreRequest): Promise<Restored> {
  const chosen = await chooseObjects(job, set);
  const restore = (): Promise<Restored> =>
    restoreInto(job, chosen, { ...request, isOfSchemas: set.choice.scope !== undefined });
  return request.create ? withNewDatabase(job, chosen.definition.origin?.locale, restore) : restore();
}
