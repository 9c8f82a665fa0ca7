import type { RangeVar } from 'libpg-query';
import type { SchemaDefinition, SchemaObject } from '../../../core/format/manifest/schema-definition.js';
import { actionOf, type AnyNode, parseStatements } from '../../../db/postgres/parser.js';
import { displayName } from '../../../db/postgres/sql.js';

type Steps = Pick<SchemaDefinition, 'beforeRows' | 'afterRows'>;

/** What ATTACH PARTITION demands of a partition, or else makes for it under a name of its own choice. */
const SHARED_WITH_PARENT = /^((CHECK |FK )?CONSTRAINT|INDEX)$/;

const nameOf = ({ schemaname: schema = '', relname: name = '' }: RangeVar = {}): string =>
  displayName({ schema, name });

/** The first statement that is not a SET. */
async function mainStatementOf({ sql: text }: SchemaObject): Promise<AnyNode> {
  return (await parseStatements(text)).find(({ node }) => !node.VariableSetStmt)?.node ?? {};
}

/**
 * A new parent gets its constraints and indexes after the rows, but one that is there has them already. So a partition that
 * joins such a parent gets its own first, and is attached last.
 */
export async function attachPartitionsLast({ beforeRows, afterRows }: Steps, isThere: Set<string>): Promise<Steps> {
  const partitions = new Set<string>();
  const attachments = new Set<SchemaObject>();
  // Parents come before their partitions.
  for (const step of beforeRows.filter(
    ({ kind, of }) => kind === 'TABLE SETTING' && of && isThere.has(displayName(of)),
  )) {
    const node = await mainStatementOf(step);
    const action = actionOf(node);
    if (action?.subtype !== 'AT_AttachPartition') continue;
    if (!partitions.has(nameOf(node.AlterTableStmt!.relation))) attachments.add(step);
    partitions.add(nameOf((action.def as AnyNode).PartitionCmd!.name));
  }
  const early = new Set<SchemaObject>();
  for (const step of partitions.size > 0 ? afterRows.filter(({ kind }) => SHARED_WITH_PARENT.test(kind)) : []) {
    const { AlterTableStmt: alter, IndexStmt: index } = await mainStatementOf(step);
    if (partitions.has(nameOf((alter ?? index)?.relation))) early.add(step);
  }
  return {
    beforeRows: [...beforeRows.filter((step) => !attachments.has(step)), ...early, ...attachments],
    afterRows: afterRows.filter((step) => !early.has(step)),
  };
}
