// Taking tables and their dependents out of the database, once a trial has shown that they can be put back.
import { isDeepStrictEqual } from 'node:util';
import { sql } from 'kysely';
import { type Capture, captureTables } from '../../db/ddl/capture.js';
import type { FoundPart } from '../../db/ddl/kinds/kind.js';
import { asOwnCode, isRejection, runAll } from '../../db/ddl/replay.js';
import type { Survey } from '../../db/ddl/survey.js';
import { type F2Error, refused } from '../../core/errors.js';
import {
  type Access,
  type Part,
  partSchema,
  type TableDefinition,
} from '../../core/format/manifest/definition-schema.js';
import { type Relation, requireTable } from '../../db/postgres/catalog.js';
import type { Session } from '../../db/postgres/session.js';
import { displayName, isAmong, tableId } from '../../db/postgres/sql.js';
import { inSavepoint } from '../../db/postgres/transaction.js';
import type { Job } from '../../db/job/job.js';
import { Restoration } from '../restore/engine/restoration.js';
import { about, listUnmade, MAY_BE_NOT_VALID, placeStandIn } from './put-back.js';
import { objectsOf } from './stored-objects.js';

/** When and under which search path a run sets things aside. */
export interface SetAsideRun {
  time: string;
  schemas: string[];
}

export function schemasOf({ members, parts }: Survey): string[] {
  return [...members.values(), ...parts].flatMap(({ schemas }) => schemas);
}

/** What a user would call the dependents. */
export function labelsOf(parts: FoundPart[]): string[] {
  return parts.flatMap(({ isOutside, isShare, label }) => (isOutside && !isShare ? [label] : []));
}

function storedParts({ parts }: Capture, { time }: SetAsideRun): Part[] {
  return parts.map((part, position) => partSchema.parse({ ...part, setAsideAt: time, position }));
}

/** Each table keeps all the parts that need it, so that it can be decrypted last. */
export function definitionsOf(capture: Capture, tables: Relation[], run: SetAsideRun): TableDefinition[] {
  const parts = new Map(tables.map((table): [string, Part[]] => [displayName(table), []]));
  for (const part of storedParts(capture, run))
    for (const table of part.needs) parts.get(displayName(table))?.push(part);
  return tables.map((table) => {
    const { beforeRows, afterRows, access, needs, schemas, version } = capture.cores.get(table.oid)!;
    const path = [...new Set([...run.schemas, ...schemas])];
    return { beforeRows, afterRows, access, needs, version, schemas: path, parts: parts.get(displayName(table))! };
  });
}

/** A capture's text, less the expressions that PostgreSQL may word differently, by what it is about. */
function outline({ family, cores, parts }: Capture, isTried: (part: FoundPart) => boolean): Map<string, string[][]> {
  const entry = (statements: string[], access: (Access | undefined)[], calls: string[] = []): string[][] => [
    [...statements.map((text) => text.split(/[(\n]/, 1)[0]!), JSON.stringify(access), ...calls],
    statements,
  ];
  return new Map([
    ...family.flatMap(({ oid, id }): [string, string[][]][] => {
      const core = cores.get(oid);
      return core ? [[`table ${id}`, entry([...core.beforeRows, ...core.afterRows], core.access, core.calls)]] : [];
    }),
    ...parts
      .filter(isTried)
      .map((part): [string, string[][]] => [part.label, entry(part.statements, [part.access], part.calls)]),
  ]);
}

async function blameEventTriggers(session: Session): Promise<string> {
  const triggers = await session.query(
    sql<{ name: string }>`SELECT evtname AS name FROM pg_catalog.pg_event_trigger WHERE evtenabled <> 'D' ORDER BY 1`,
  );
  return triggers.length === 0
    ? ''
    : ` An event trigger may be the cause: ${triggers.map(({ name }) => name).join(', ')}.`;
}

function cannotRestore(why: string): F2Error {
  const remedy = 'Mend that, encrypt as a role that can create it all, or leave out --in-place.';
  return refused('CANNOT_RESTORE', `What would be replaced could not be put back as it is. ${why}`, remedy);
}

/** The tables are empty here, so other tables' rows would break constraints. Foreign keys have had their own trial. */
const isRehearsed = ({ unless, isOutside, mayNotHold }: FoundPart | Part): boolean =>
  unless === undefined && !(isOutside && mayNotHold);

/** Proves, and then undoes, that this role can create again what was just dropped. */
async function tryPuttingBack(
  job: Job,
  session: Session,
  tables: Relation[],
  before: Capture,
  run: SetAsideRun,
): Promise<void> {
  const plan = await objectsOf(
    tables.map((table) => [table, before.cores.get(table.oid)!]),
    storedParts(before, run).filter(isRehearsed),
  );
  const after = await inSavepoint(session, false, async () => {
    const restoration = new Restoration(job, session, { schemas: [...run.schemas, ...schemasOf(before)] }, []);
    await restoration.make(plan.beforeRows, true);
    await restoration.makeAfterRows(plan.afterRows);
    await restoration.finish([], MAY_BE_NOT_VALID);
    const unmade = listUnmade(restoration, plan).map(([{ label }, why]) => `At ${label}: ${why}`);
    const [problem] = [...unmade, ...restoration.omissions.warnings()];
    if (problem !== undefined) throw cannotRestore(problem);
    const oids: number[] = [];
    for (const table of tables) oids.push((await requireTable(session, table)).oid);
    return captureTables(session, oids);
  });

  const [was, is] = [outline(before, isRehearsed), outline(after, isRehearsed)];
  const differing = (level: number): string[] =>
    [...new Set([...was.keys(), ...is.keys()])].filter(
      (label) => !isDeepStrictEqual(was.get(label)?.[level], is.get(label)?.[level]),
    );
  const [changed, reworded] = [differing(0), differing(1)];
  if (changed.length > 0)
    throw cannotRestore(
      `In a trial, these came out differently: ${changed.join('; ')}.${await blameEventTriggers(session)}`,
    );
  if (reworded.length > 0)
    job.warn(
      `After decrypt, PostgreSQL will word these differently, as it would after pg_restore: ${reworded.join('; ')}.`,
    );
}

/** Drops the tables and what depends on them, and leaves stand-ins. Without CASCADE, so nothing goes that is not captured. */
export async function setAside(
  job: Job,
  session: Session,
  tables: Relation[],
  capture: Capture,
  run: SetAsideRun,
): Promise<void> {
  const path = [...run.schemas, ...schemasOf(capture)];
  const isEncrypted = isAmong(tables);
  try {
    await asOwnCode(session, { schemas: path }, async () => {
      for (const { drop, label } of capture.parts.toReversed()) await runAll(session, drop).catch(about(label));
      await session.query(sql`DROP TABLE ${sql.join(tables.map(tableId))}`);
    });
    await tryPuttingBack(job, session, tables, capture, run);
    await asOwnCode(session, { schemas: path }, async () => {
      for (const { standIn, label } of capture.parts)
        if (standIn && !standIn.needs.some(isEncrypted)) await placeStandIn(session, standIn).catch(about(label));
    });
  } catch (error) {
    throw isRejection(error) ? cannotRestore(error.problem) : error;
  }
}
