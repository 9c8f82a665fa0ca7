-- The ledger is its owner's alone, until someone grants more by hand. This runs last, after every migration.

REVOKE ALL ON SCHEMA f2 FROM PUBLIC;
REVOKE ALL ON ALL TABLES IN SCHEMA f2 FROM PUBLIC;

-- Takes back what ALTER DEFAULT PRIVILEGES gives, and any right to write through a view.
DO $$
DECLARE
  statement text;
BEGIN
  FOR statement IN
    SELECT pg_catalog.format('REVOKE %s ON %s FROM %s CASCADE', given.privilege_type, object.name, given.grantee::pg_catalog.regrole)
    FROM (
      SELECT 'SCHEMA f2', 'n', nspowner, nspacl, false FROM pg_catalog.pg_namespace WHERE nspname = 'f2'
      UNION ALL
      SELECT 'TABLE ' || oid::pg_catalog.regclass::text, 'r', relowner, relacl, relkind = 'v'
      FROM pg_catalog.pg_class WHERE relnamespace = 'f2'::pg_catalog.regnamespace::oid AND relkind IN ('r', 'v')
      UNION ALL
      SELECT 'FUNCTION ' || oid::pg_catalog.regprocedure::text, 'f', proowner, proacl, false
      FROM pg_catalog.pg_proc WHERE pronamespace = 'f2'::pg_catalog.regnamespace::oid
    ) AS object (name, kind, owner, acl, is_view), pg_catalog.aclexplode(nullif(object.acl, '{}')) AS given
    WHERE given.grantee NOT IN (0, object.owner) AND (
      (object.is_view AND given.privilege_type <> 'SELECT')
      OR (given.grantee, given.privilege_type) IN (
        SELECT grantee, privilege_type FROM pg_catalog.pg_default_acl, pg_catalog.aclexplode(nullif(defaclacl, '{}'))
        WHERE defaclrole = object.owner AND defaclobjtype::text = object.kind
          AND defaclnamespace IN (0, 'f2'::pg_catalog.regnamespace::oid)))
  LOOP
    EXECUTE statement;
  END LOOP;
END
$$;

-- These run with the caller's privileges, so USAGE on the schema is all that they ask.
GRANT EXECUTE ON FUNCTION f2._cell, f2.fd_holds, f2.frequency_profile, f2.current_run, f2.reconcile TO PUBLIC;
