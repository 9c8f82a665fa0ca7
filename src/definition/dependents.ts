import { sql } from 'kysely';
import type { Session } from '../postgres/session.js';

/** The objects outside a table that depend on it or on one of its parts, described for a person. */
export async function listDependents(session: Session, oid: number): Promise<string[]> {
  const dependents = await session.query(sql<{ description: string }>`
    WITH relations AS (
      SELECT ${oid}::oid AS oid
      UNION SELECT indexrelid FROM pg_index WHERE indrelid = ${oid}
      UNION SELECT objid FROM pg_depend JOIN pg_sequence ON seqrelid = objid AND classid = 'pg_class'::regclass
            WHERE refclassid = 'pg_class'::regclass AND refobjid = ${oid}
    ), parts (classid, objid) AS (
      SELECT 'pg_class'::regclass, oid FROM relations
      UNION SELECT 'pg_type'::regclass, unnest(ARRAY[oid, typarray]) FROM pg_type WHERE typrelid = ${oid}
      UNION SELECT 'pg_constraint'::regclass, oid FROM pg_constraint WHERE conrelid = ${oid}
      UNION SELECT 'pg_attrdef'::regclass, oid FROM pg_attrdef WHERE adrelid = ${oid}
      UNION SELECT 'pg_trigger'::regclass, oid FROM pg_trigger WHERE tgrelid = ${oid} OR tgisinternal
      UNION SELECT 'pg_policy'::regclass, oid FROM pg_policy WHERE polrelid = ${oid}
      UNION SELECT 'pg_rewrite'::regclass, oid FROM pg_rewrite WHERE ev_class = ${oid}
      UNION SELECT 'pg_statistic_ext'::regclass, oid FROM pg_statistic_ext WHERE stxrelid = ${oid}
    )
    SELECT DISTINCT CASE WHEN r.rulename = '_RETURN' THEN pg_describe_object('pg_class'::regclass, r.ev_class, 0)
                         ELSE pg_describe_object(d.classid, d.objid, d.objsubid) END AS description
    FROM pg_depend d
    JOIN parts ON (parts.classid, parts.objid) = (d.refclassid, d.refobjid)
    LEFT JOIN pg_rewrite r ON d.classid = 'pg_rewrite'::regclass AND r.oid = d.objid
    WHERE d.deptype <> 'i' AND (d.classid, d.objid) NOT IN (SELECT classid::oid, objid FROM parts)
    ORDER BY 1`);
  return dependents.map(({ description }) => description);
}

/** What ties a table to other objects in ways that its own definition cannot restore. */
export async function listTies(session: Session, oid: number): Promise<string[]> {
  const ties = await session.query(sql<{ description: string }>`
    SELECT 'its parent table ' || inhparent::regclass AS description FROM pg_inherits WHERE inhrelid = ${oid}
    UNION SELECT 'its composite type ' || reloftype::regtype FROM pg_class WHERE oid = ${oid} AND reloftype <> 0
    UNION SELECT pg_describe_object(refclassid, refobjid, 0) FROM pg_depend
          WHERE classid = 'pg_class'::regclass AND deptype IN ('e', 'x')
            AND (objid = ${oid} OR objid IN (SELECT indexrelid FROM pg_index WHERE indrelid = ${oid}))
    UNION SELECT 'its security label from ' || provider FROM pg_seclabel WHERE classoid = 'pg_class'::regclass AND objoid = ${oid}
    UNION SELECT pg_describe_object('pg_subscription'::regclass, srsubid, 0) FROM pg_subscription_rel WHERE srrelid = ${oid}
    UNION SELECT 'publication ' || pubname FROM pg_publication_tables
          WHERE format('%I.%I', schemaname, tablename) = ${oid}::oid::regclass::text
    ORDER BY 1`);
  return ties.map(({ description }) => description);
}
