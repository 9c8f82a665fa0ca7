-- Functions that change the ledger. Each must be granted by name.

CREATE OR REPLACE FUNCTION f2.prune(older_than interval) RETURNS bigint
LANGUAGE sql STRICT SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
  WITH pruned AS (
    DELETE FROM f2._runs
    WHERE run_id IN (SELECT run_id FROM f2.runs WHERE finished_at < now() - older_than AND NOT is_current)
    RETURNING run_id
  ), records AS (
    DELETE FROM f2._added_records WHERE run_id IN (SELECT run_id FROM pruned)
  ), stamps AS (
    DELETE FROM f2._stamps s WHERE NOT EXISTS (
      SELECT FROM f2._runs r WHERE r.run_id = s.run_id AND r.retired IS NULL AND r.run_id NOT IN (SELECT run_id FROM pruned))
    RETURNING stamps_id
  ), block_rows AS (
    DELETE FROM f2._block_rows WHERE stamps_id IN (SELECT stamps_id FROM stamps)
  ), requests AS (
    DELETE FROM f2._requests WHERE coalesce(finished_at, requested_at) < now() - older_than AND state <> 'pending'
  )
  SELECT count(*) FROM pruned
$$;
COMMENT ON FUNCTION f2.prune IS 'Forgets runs that ended longer ago than this, except current ones. Returns their number.';
REVOKE ALL ON FUNCTION f2.prune FROM PUBLIC;

CREATE OR REPLACE FUNCTION f2.request_run(table_name text) RETURNS uuid
LANGUAGE sql STRICT SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
  INSERT INTO f2._requests (table_name) SELECT $1 WHERE parse_ident($1) IS NOT NULL RETURNING request_id
$$;
COMMENT ON FUNCTION f2.request_run IS 'Asks f2-pg schedule to run one of its tables now. See f2.requests.';
REVOKE ALL ON FUNCTION f2.request_run FROM PUBLIC;
