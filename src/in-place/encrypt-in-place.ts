import { isDeepStrictEqual } from 'node:util';
import { RunKeys } from '../cipher/run-keys.js';
import { captureDefinition } from '../definition/capture.js';
import { listDependents, listTies } from '../definition/dependents.js';
import { rehearseDefinition } from '../definition/replay.js';
import { F2Error, invalidOption, refused } from '../errors.js';
import { type OpenedManifest, sealManifest, storedRowCount } from '../manifest/manifest.js';
import { listColumns, type Relation, requireTable } from '../postgres/catalog.js';
import { makeReadOnlyLike } from '../postgres/grants.js';
import type { Session } from '../postgres/session.js';
import { displayName, type TableName } from '../postgres/sql.js';
import { useCatalogSearchPath } from '../postgres/transaction.js';
import type { WriteRequest } from '../publish/request.js';
import type { Admitted, ClaimedTable, Destination, Publication, Receiver, Site } from '../publish/site.js';
import { findManifest } from '../recover/open-stored.js';
import { checkStored, matchesSource } from '../recover/read-stored.js';
import { findTables } from '../source/choose-tables.js';
import { fingerprintOf } from '../source/fingerprint.js';
import { prepareToRead } from '../source/open-source.js';
import { columnNames, describeTable } from '../source/open-table.js';
import { endGrouping } from '../source/sql-evidence.js';
import { writeCopy } from '../store/manifest-copy.js';
import { createStore, writeManifest } from '../store/manifest-store.js';
import { loadStoredRows } from '../store/stored-rows.js';
import {
  checkStorable,
  createStoredTable,
  dropTable,
  hasSpareRoom,
  lockTable,
  renameTable,
  stagingName,
} from '../store/stored-table.js';

const NOT_IN_PLACE = {
  target: '--target',
  targetSchema: '--target-schema',
  as: '--as',
  columns: '--columns',
  exclude: '--exclude',
  where: '--where',
};

export function checkInPlaceOptions(options: Partial<Record<keyof typeof NOT_IN_PLACE | 'source', unknown>>): void {
  for (const [name, flag] of Object.entries(NOT_IN_PLACE)) {
    const value = options[name as keyof typeof NOT_IN_PLACE];
    if (value === undefined || (name === 'target' && value === options.source)) continue;
    throw invalidOption(
      `--in-place works on the whole table where it is, so it cannot go with ${flag}.`,
      'Leave one of the two out.',
    );
  }
}

export async function checkStandsAlone(session: Session, table: Relation): Promise<void> {
  const obstacles = [...(await listDependents(session, table.oid)), ...(await listTies(session, table.oid))];
  if (obstacles.length === 0) return;
  const problem = `${displayName(table)} cannot be replaced in place, because these could not be put back: ${obstacles.join('; ')}.`;
  throw refused('HAS_DEPENDENTS', problem, 'Drop or detach them first, or leave out --in-place.');
}

function readBackFailed(): F2Error {
  return new F2Error(
    'mismatch',
    'READ_BACK_FAILED',
    'What was stored does not decrypt to the source.',
    'Nothing was changed. Report this.',
  );
}

/** Both sides are read anew: the stored rows are decrypted, and compared with the table as it is now. */
function proveReversible(
  { job, table }: Admitted,
  version: OpenedManifest,
  staging: TableName,
  threads: number,
): Promise<void> {
  const { source } = table;
  return job.step('check', storedRowCount(version) + version.manifest.rows.source, async () => {
    await checkStored(job, { ...version, session: source.session, table: staging }, threads);
    await prepareToRead(source);
    const keys = new RunKeys(version.dataKey, source.columns.length);
    if (!matchesSource(version, await fingerprintOf(job, source, keys))) throw readBackFailed();
  });
}

/** One transaction on one connection: it either all happens or none of it does. */
class InPlaceSite implements Site {
  private readonly staged: { relation: Relation; staging: TableName; version: OpenedManifest }[] = [];

  constructor(
    private readonly publication: Publication,
    private readonly request: WriteRequest,
  ) {}

  async admit(claimed: ClaimedTable[]): Promise<Admitted[]> {
    const { source: session, refusals } = this.publication;
    const tables: Admitted[] = [];
    for (const claim of claimed) {
      const admitted = await refusals.check(session, displayName(claim.name), () => this.describe(claim));
      if (admitted) tables.push(admitted);
    }
    return tables;
  }

  leaveSource(): Promise<void> {
    return Promise.resolve();
  }

  async receive(admitted: Admitted): Promise<Receiver> {
    const { source: session } = this.publication;
    const { relation, table } = admitted;
    const staging = stagingName(relation.schema);
    await endGrouping(session);
    await useCatalogSearchPath(session);
    await createStoredTable(session, staging, columnNames(table));
    return {
      load: (rows) => loadStoredRows(session, staging, columnNames(table), rows, true),
      keep: async (version) => {
        await proveReversible(admitted, version, staging, this.request.engine.jobs);
        this.staged.push({ relation, staging, version });
      },
    };
  }

  async finish(): Promise<void> {
    const { job, key, source: session } = this.publication;
    await useCatalogSearchPath(session);
    for (const { relation: table, staging, version } of this.staged) {
      await lockTable(session, table, 'ACCESS EXCLUSIVE');
      await checkStandsAlone(session, table);
      const definition = (version.manifest.definition = await captureDefinition(session, table));
      const sealed = sealManifest(version, key);
      await createStore(session, table.schema);
      await writeManifest(session, table, sealed);
      if (hasSpareRoom(version.manifest.columns.length)) await writeCopy(session, staging, sealed);
      const readBack = await findManifest(session, table, undefined, key);
      if (!readBack?.dataKey.equals(version.dataKey) || !isDeepStrictEqual(readBack.manifest.definition, definition))
        throw readBackFailed();

      await makeReadOnlyLike(session, table, staging);
      await dropTable(session, table);
      if (!(await rehearseDefinition(session, table, definition))) {
        job.warn(
          'After decrypt, PostgreSQL will word part of the definition differently, as it would after pg_restore.',
        );
      }
      await renameTable(session, staging, table.name);
    }
  }

  private async describe(claim: ClaimedTable): Promise<Admitted> {
    const { source: session } = this.publication;
    if (claim.relation.kind !== 'r') {
      throw refused(
        'CANNOT_RESTORE',
        `${displayName(claim.name)} is not an ordinary table.`,
        'Encrypt it without --in-place.',
      );
    }
    await useCatalogSearchPath(session);
    checkStorable(await listColumns(session, claim.relation.oid));
    // With writers locked out, every query sees the same rows. Readers carry on until the swap.
    await lockTable(session, claim.name, 'EXCLUSIVE');
    const relation = await requireTable(session, claim.name);
    await checkStandsAlone(session, relation);
    const settings = this.request.settings();
    return { ...claim, relation, settings, table: await describeTable({ session, table: relation }, settings) };
  }
}

export function inPlace(request: WriteRequest): Destination {
  return {
    inPlace: true,
    choose: (source, refusals) => findTables(source, request.choice, refusals),
    open: (publication) => new InPlaceSite(publication, request),
  };
}
