import type { TableDefinition } from '../manifest/definition-schema.js';
import { listGrantsOf } from '../postgres/grants.js';
import type { Session } from '../postgres/session.js';
import { serverFacts } from '../postgres/transaction.js';
import type { Member } from './family.js';
import { type FoundPart, quoted } from './parts/kind.js';
import { type CapturedSequence, captureSequences } from './sequences.js';
import * as aspects from './statements.js';
import { distinctNames, survey, type Survey } from './survey.js';

/** A table with its partitions and columns, and without its parts. */
export type Core = Required<Omit<TableDefinition, 'parts'>> & { calls: string[] };

export interface Capture extends Survey {
  /** By the oid of each table that was asked for. */
  cores: Map<number, Core>;
}

/**
 * A serial column's sequence stays while its table is encrypted, since others may draw from it. It is created only
 * where it is missing, as after a dump of the table alone.
 */
function serialParts({ name, create, access, bind }: CapturedSequence, root: Member): FoundPart[] {
  if (!bind) return [];
  const common = { needs: distinctNames([root]), isOutside: false, schemas: [] };
  const unless = `SELECT WHERE pg_catalog.to_regclass(${quoted(name)}) IS NOT NULL`;
  return [
    { ...common, label: `sequence ${name}`, unless, statements: create, access, drop: [] },
    {
      ...common,
      label: `the column of sequence ${name}`,
      statements: bind,
      drop: [`ALTER SEQUENCE ${name} OWNED BY NONE`],
    },
  ];
}

/** Everything that pg_dump would say of some tables and of what depends on them. Call it under the catalog's search path. */
export async function captureTables(session: Session, tables: number[]): Promise<Capture> {
  const { version } = await serverFacts(session);
  const found = await survey(session, tables);
  const { family, members } = found;
  const oids = family.map(({ oid }) => oid);
  const created = await aspects.statementsOf(session, oids, [
    aspects.createTable(aspects.IS_HEIR),
    aspects.noRowSecurity,
    aspects.columnSettings(version),
    aspects.notNulls(version),
    aspects.boundConstraints(aspects.IS_HEIR, true),
    aspects.attachment,
  ]);
  // A constraint that is NOT VALID may not hold for the rows.
  const settled = await aspects.statementsOf(session, oids, [
    aspects.boundConstraints(aspects.IS_HEIR, false),
    aspects.tableSettings,
  ]);
  const grants = await listGrantsOf(
    session,
    family.map(({ id }) => id),
  );
  const sequences = await captureSequences(session, family);

  const cores = new Map<number, Core>();
  for (const [index, { oid, root, id }] of family.entries()) {
    const core = cores.get(root) ?? { beforeRows: [], afterRows: [], access: [], needs: [], schemas: [], calls: [] };
    const identities = sequences.filter(({ table, bind }) => table.oid === oid && !bind);
    const { comments, needs, schemas, calls } = members.get(oid)!;
    core.beforeRows.push(...created.get(oid)!);
    core.afterRows.push(...settled.get(oid)!, ...identities.flatMap(({ create }) => create), ...comments);
    core.access.push({ relation: id, grants: grants[index]! }, ...identities.map(({ access }) => access));
    core.needs = distinctNames([...core.needs, ...needs]);
    core.schemas = [...new Set([...core.schemas, ...schemas])];
    core.calls.push(...calls);
    cores.set(root, core);
  }
  const rootOf = ({ root }: Member): Member => family.find(({ oid }) => oid === root)!;
  const serials = sequences.flatMap((sequence) => serialParts(sequence, rootOf(sequence.table)));
  return { ...found, cores, parts: [...serials, ...found.parts] };
}
