import type { Session } from '../postgres/session.js';
import { serverFacts } from '../postgres/transaction.js';
import type { Member } from './family.js';
import {
  attachment,
  boundConstraints,
  columnSettings,
  createTable,
  identities,
  IS_HEIR,
  noRowSecurity,
  notNulls,
  statementsOf,
  tableSettings,
} from './statements.js';

/** The statements that make one table or partition, without the parts that are on it. */
export interface Shell {
  create: string[];
  /** It follows the making of all partitions. */
  identities: string[];
  /** The constraints that are NOT VALID and bound to the table. A partition's come before its parent's. */
  unproved: string[];
  settings: string[];
}

/** By member. Without `withChecks`, an heir gets its inherited checks only when it is tied to its parents. */
export async function describeShells(
  session: Session,
  family: Member[],
  withChecks: boolean,
): Promise<Map<number, Shell>> {
  const { version } = await serverFacts(session);
  const oids = family.map(({ oid }) => oid);
  const create = await statementsOf(session, oids, [
    createTable(IS_HEIR),
    noRowSecurity,
    columnSettings(version),
    notNulls(version),
    boundConstraints(IS_HEIR, true, withChecks),
    attachment,
  ]);
  const numbering = await statementsOf(session, oids, [identities(version)]);
  const unproved = await statementsOf(session, oids, [boundConstraints(IS_HEIR, false, withChecks)]);
  const settings = await statementsOf(session, oids, [tableSettings]);
  return new Map(
    oids.map((oid) => [
      oid,
      {
        create: create.get(oid)!,
        identities: numbering.get(oid)!,
        unproved: unproved.get(oid)!,
        settings: settings.get(oid)!,
      },
    ]),
  );
}
