import { sql } from 'kysely';
import { readingBy } from '../../postgres/grants.js';
import type { Session } from '../../postgres/session.js';
import { oidList, type TableName } from '../../postgres/sql.js';
import { CREATE_FOSTER, FOSTER_PARENT, IS_HEIR, PARENTS } from '../statements.js';
import { type FoundPart, quoted } from './kind.js';

export interface Heir {
  oid: number;
  heir: string;
  owner: string;
  isInside: boolean;
  parents: string[];
  /** The heir's name, and then its parents'. */
  names: TableName[];
  foster: string;
  createFoster: string[];
}

export function linkOf({ heir, owner, isInside, parents, names, foster, createFoster }: Heir): FoundPart {
  const inherit = (parent: string): string => `ALTER TABLE ${heir} INHERIT ${parent}`;
  const leave = (parent: string): string => `ALTER TABLE ${heir} NO INHERIT ${parent}`;
  return {
    label: `inheritance of table ${heir} from ${parents.join(', ')}`,
    needs: names,
    isOutside: !isInside,
    schemas: [],
    statements: [...parents.map(inherit), leave(foster), `DROP TABLE ${foster}`],
    drop: isInside ? [] : [...createFoster, inherit(foster), ...parents.map(leave)],
    // The foster parent comes with the heir. Its grants would reach the heir's rows.
    standIn: {
      needs: [names[0]!],
      probe: `SELECT WHERE pg_catalog.to_regclass(${quoted(foster)}) IS NOT NULL`,
      create: [],
      drop: [],
      access: { relation: foster, grants: [readingBy(owner)] },
    },
  };
}

/** The heirs among these tables, and of them. */
export function listHeirs(session: Session, tables: number[]): Promise<Heir[]> {
  const given = oidList(tables);
  return session.query(sql<Heir>`
    SELECT t.oid::regclass::text AS heir, t.oid, pg_get_userbyid(t.relowner) AS owner, t.oid = ANY (${given}) AS "isInside",
      to_json(${PARENTS}) AS parents, ${FOSTER_PARENT} AS foster, to_json(${CREATE_FOSTER}) AS "createFoster",
      (SELECT json_agg(json_build_object('schema', nspname, 'name', relname) ORDER BY c.oid <> t.oid, nspname, relname)
       FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
       WHERE c.oid = ANY (t.oid || ARRAY(SELECT inhparent FROM pg_inherits WHERE inhrelid = t.oid))) AS names
    FROM pg_class t
    WHERE t.oid IN (SELECT inhrelid FROM pg_inherits WHERE inhrelid = ANY (${given}) OR inhparent = ANY (${given})) AND ${IS_HEIR}
    ORDER BY 1`);
}
