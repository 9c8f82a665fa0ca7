import { isDeepStrictEqual } from 'node:util';
import { sql } from 'kysely';
import { RunKeys } from '../../core/format/cipher/run-keys.js';
import { type Capture, captureTables } from '../../db/ddl/capture.js';
import { keyOf } from '../../db/ddl/graph.js';
import { listOpaqueViews } from '../../db/ddl/hidden-reads.js';
import { schemasOfRole } from '../../db/ddl/replay.js';
import { F2Error, invalidOption } from '../../core/errors.js';
import { listSome } from '../../core/limits.js';
import type { StoredSettings } from '../../core/format/manifest/settings-schema.js';
import { type OpenedManifest, sealManifest, storedRowCount } from '../../core/format/manifest/manifest.js';
import type { SealedManifest } from '../../core/format/manifest/sealing.js';
import type { Relation } from '../../db/postgres/catalog.js';
import { makeReadOnlyLike } from '../../db/postgres/grants.js';
import type { Session } from '../../db/postgres/session.js';
import { displayName, isAmong, type TableName } from '../../db/postgres/sql.js';
import type { WriteRequest } from '../write/request.js';
import type { Admitted, ClaimedTable, Destination, KeptVersion, Publication, Receiver, Site } from '../write/site.js';
import type { Job } from '../../db/job/job.js';
import type { Described } from '../../db/source/describe-source.js';
import { fingerprintOf } from '../../db/source/fingerprint.js';
import { prepareToRead } from '../../db/source/open-source.js';
import { describeTables } from '../../db/source/open-table.js';
import { finishReading } from '../../db/source/reloads.js';
import { hasSpareRoom, namedCells, plannedCells } from '../../db/provider/stored-cells.js';
import { StoreEntries } from '../../db/provider/entries.js';
import { indexRowNumbers, putIndexPages } from '../../db/provider/index-pages.js';
import { writeCopy } from '../../db/provider/manifest-copy.js';
import { createStore, nearSampleName, writeManifest } from '../../db/provider/manifest-store.js';
import { lockTable, renameTable, stagingName } from '../../db/provider/stored-table.js';
import { findManifest } from '../read/open-stored.js';
import { checkStored, matchesSource } from '../read/read-stored.js';
import {
  checkKinds,
  findPlainTables,
  type InPlacePlan,
  refuseDependents,
  refuseInnerPointers,
  surveyTables,
  revalidateRows,
} from './admit.js';
import { swapAroundDumps } from './around-dumps.js';
import { findPointers, repoint } from './pointers.js';
import { guardCiphertext, guardStore } from './protect.js';
import { definitionsOf, labelsOf, type SetAsideRun, setAside } from './set-aside.js';
import { loadStaging } from './staging.js';
import { listCatchAlls, setLogged, writeStores } from './unpublished.js';

const NOT_IN_PLACE = {
  target: '--target',
  targetSchema: '--target-schema',
  as: '--as',
  columns: '--columns',
  exclude: '--exclude',
  where: '--where',
  excludeTableData: '--exclude-table-data',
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
    const keys = new RunKeys(version.dataKey);
    if (!matchesSource(version, await fingerprintOf(job, source, keys))) throw readBackFailed();
    await finishReading(source.session);
  });
}

export interface InPlaceRequest {
  cascade: boolean;
  /** What the user agreed to, if asked. */
  confirmed?: InPlacePlan;
}

interface Staged {
  relation: Relation;
  staging: TableName;
  version: KeptVersion;
}

async function describeRun(session: Session): Promise<SetAsideRun> {
  const { time } = await session.one(
    sql<{ time: string }>`SELECT to_char(clock_timestamp(), 'YYYY-MM-DD"T"HH24:MI:SS.US"Z"') AS time`,
  );
  return { time, schemas: await schemasOfRole(session) };
}

function changedMeanwhile(what: string[]): F2Error {
  const error = new F2Error(
    'source',
    'TABLE_CHANGED',
    `These came after the confirmation: ${what.join('; ')}.`,
    'Run the command again.',
  );
  return Object.assign(error, { transient: true });
}

/** One transaction on one connection: it either all happens or none of it does. */
class InPlaceSite implements Site {
  private readonly session: Session;
  private readonly staged: Staged[] = [];
  private tables: Relation[] = [];
  private catchAlls: string[] = [];

  constructor(
    private readonly publication: Publication,
    private readonly request: WriteRequest & InPlaceRequest,
    private readonly dependents: Map<string, string[]>,
  ) {
    this.session = publication.source;
  }

  async admit(claimed: ClaimedTable[]): Promise<Admitted[]> {
    const { session, request } = this;
    const { job, refusals } = this.publication;
    const admitted = await this.describe(claimed);
    this.tables = admitted.map(({ relation }) => relation);
    const found = await surveyTables(session, this.tables, request.cascade, refusals);
    refusals.throwIfAny();
    this.checkConfirmed(labelsOf(found.parts));
    await job.step('check', undefined, async () => {
      await revalidateRows(session, found, await schemasOfRole(session), refusals);
      refuseInnerPointers(found, await findPointers(job, session, found.objects), refusals);
    });
    this.catchAlls = await listCatchAlls(
      session,
      found.family.map(({ schema }) => schema),
    );
    return admitted;
  }

  leaveSource(): Promise<void> {
    return Promise.resolve();
  }

  async receive(admitted: Admitted): Promise<Receiver> {
    const { session } = this;
    const { relation, table } = admitted;
    const staging = stagingName(relation.schema);
    await finishReading(session);
    return {
      load: (rows) => loadStaging(session, staging, plannedCells(table), rows, this.catchAlls.length > 0),
      keep: async (version) => {
        await proveReversible(admitted, version, staging, this.request.engine.jobs);
        if (version.indexes) await indexRowNumbers(session, staging);
        this.staged.push({ relation, staging, version });
      },
    };
  }

  async finish(): Promise<void> {
    const { session, tables, staged, catchAlls } = this;
    const { job } = this.publication;
    if (tables.length === 0) return;
    const run = await describeRun(session);
    // What reads or rewrites whole tables is done while readers still have theirs.
    const early = await this.capture();
    const sealedEarly = await this.seal(early, run);
    if (catchAlls.length > 0)
      await setLogged(
        session,
        staged.map(({ staging }) => staging),
        true,
      );
    const pointers = await findPointers(job, session, early.objects);

    await swapAroundDumps(job, session, async () => {
      await lockTable(session, tables, 'ACCESS EXCLUSIVE');
      const capture = await this.capture();
      const isSame = isDeepStrictEqual(definitionsOf(capture, tables, run), definitionsOf(early, tables, run));
      await this.storeManifests(isSame ? sealedEarly : await this.seal(capture, run));
      for (const { relation, staging } of staged) await makeReadOnlyLike(session, relation, staging);
      await setAside(job, session, tables, capture, run);
      for (const { relation, staging } of staged) {
        await renameTable(session, staging, relation.name);
        await guardCiphertext(session, relation);
        const needsIt = isAmong([relation]);
        this.dependents.set(displayName(relation), labelsOf(capture.parts.filter(({ needs }) => needs.some(needsIt))));
      }
      await repoint(
        job,
        session,
        pointers.filter(({ relation }) => !capture.objects.has(keyOf('pg_class', relation))),
      );
    });
    const opaque = (await listOpaqueViews(session)).map(({ name }) => name);
    if (opaque.length > 0)
      job.warn(
        `These materialized views run queries that cannot be followed, and may still hold plaintext of the tables: ${listSome(opaque)}. REFRESH … WITH NO DATA empties one.`,
      );
    if (catchAlls.length > 0)
      job.warn(`Subscribers to the publication ${catchAlls.join(', ')} get no ciphertext, and keep their plaintext.`);
  }

  private async capture(): Promise<Capture> {
    const { session, tables, request } = this;
    const { refusals } = this.publication;
    const capture = await captureTables(
      session,
      tables.map(({ oid }) => oid),
    );
    refuseDependents(tables, capture, request.cascade, refusals);
    refusals.throwIfAny();
    this.checkConfirmed(labelsOf(capture.parts));
    return capture;
  }

  private checkConfirmed(dependents: string[]): void {
    const { confirmed } = this.request;
    if (!confirmed) return;
    const agreed = new Set([...confirmed.tables, ...confirmed.dependents]);
    const unasked = [...this.tables.map(displayName), ...dependents].filter((label) => !agreed.has(label));
    if (unasked.length > 0) throw changedMeanwhile(unasked);
  }

  /** Seals each manifest with its definition, and gives the rows their copy. */
  private async seal(capture: Capture, run: SetAsideRun): Promise<SealedManifest[]> {
    const definitions = definitionsOf(capture, this.tables, run);
    const all: SealedManifest[] = [];
    for (const [index, { staging, version }] of this.staged.entries()) {
      const manifest = { ...version.manifest, definition: definitions[index]! };
      const sealed = sealManifest({ ...version, manifest }, this.publication.key);
      if (hasSpareRoom(namedCells(manifest.columns).length)) await writeCopy(this.session, staging, sealed);
      all.push(sealed);
    }
    return all;
  }

  private async storeManifests(sealed: SealedManifest[]): Promise<void> {
    const { session, tables } = this;
    for (const schema of new Set(tables.map(({ schema }) => schema))) {
      await createStore(session, schema);
      await guardStore(session, schema);
    }
    await writeStores(session, tables, async () => {
      for (const [index, table] of tables.entries()) await writeManifest(session, table, sealed[index]!);
      for (const { relation, version } of this.staged) {
        const entries = new StoreEntries(session, relation.schema);
        if (version.indexes) await putIndexPages(entries, relation, version.indexes.pages());
        if (version.nearSample) entries.put(nearSampleName(relation), version.nearSample);
        await entries.flush();
      }
    });
    for (const [index, table] of tables.entries()) {
      const readBack = await findManifest(session, table, undefined, this.publication.key);
      if (!readBack?.manifest.definition || !readBack.sealed.body.equals(sealed[index]!.body)) throw readBackFailed();
    }
  }

  private async describe(claimed: ClaimedTable[]): Promise<Admitted[]> {
    const { session } = this;
    const { refusals } = this.publication;
    const tables = await checkKinds(
      session,
      claimed.map(({ relation }) => relation),
      refusals,
    );
    // With writers locked out, every query sees the same rows. Readers carry on until the swap.
    const lock = (table: Relation): Promise<Relation> => lockTable(session, table, 'EXCLUSIVE').then(() => table);
    const locked = (await refusals.checkEach(session, tables, displayName, lock)).filter(
      (table) => table !== undefined,
    );
    // An heir keeps its rows, or is encrypted by itself.
    const settingsOf = ({ hasHeirs }: Described): StoredSettings => ({
      ...this.request.settings(),
      ...(hasHeirs && { only: true }),
    });
    const opened = await describeTables(session, locked, settingsOf, refusals);
    const claims = new Map(claimed.map((claim) => [claim.relation, claim]));
    return opened.flatMap((table, index) =>
      table ? { ...claims.get(locked[index]!)!, relation: table.source.table, table } : [],
    );
  }
}

export interface InPlace extends Destination {
  /** What was set aside, by the name of each table that it needs. */
  dependents: Map<string, string[]>;
}

export function inPlace(job: Job, request: WriteRequest & InPlaceRequest): InPlace {
  const dependents = new Map<string, string[]>();
  return {
    inPlace: true,
    dependents,
    choose: (source, refusals) => findPlainTables(job, source, request.choice, refusals),
    open: (publication) => new InPlaceSite(publication, request, dependents),
  };
}
