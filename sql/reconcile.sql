-- Comparing the provider's tables, through the foreign tables of `f2-pg link`, with the ledger.

CREATE OR REPLACE FUNCTION f2.current_run(table_name text) RETURNS uuid
LANGUAGE plpgsql STABLE STRICT SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  parts text[] := parse_ident(table_name);
  matches uuid[];
BEGIN
  -- The encrypted table's own name comes first, since one source may be stored under several.
  SELECT array_agg(run_id) INTO matches FROM f2.runs r
  WHERE is_current AND (
    parts IN (ARRAY[target_table], ARRAY[target_schema, target_table])
    OR parts IN (SELECT ARRAY[local_schema, target_table] FROM f2.links l
                 WHERE (l.target_address, l.target_schema) = (r.target_address, r.target_schema)));
  IF matches IS NULL THEN
    SELECT array_agg(run_id) INTO matches FROM f2.runs
    WHERE is_current AND parts IN (ARRAY[source_table], ARRAY[source_schema, source_table]);
  END IF;
  IF matches IS NULL THEN
    RAISE 'the ledger has no successful run for %', table_name USING ERRCODE = 'no_data_found', HINT = 'See f2.runs.';
  ELSIF cardinality(matches) > 1 THEN
    RAISE '% is stored in more than one place', table_name
      USING ERRCODE = 'too_many_rows', HINT = 'Name the foreign table, or the encrypted table with its schema.';
  END IF;
  RETURN matches[1];
END
$$;
COMMENT ON FUNCTION f2.current_run IS 'The run whose rows the provider should hold for a table.';

CREATE OR REPLACE FUNCTION f2.reconcile(table_name text)
RETURNS TABLE (item text, expected bigint, found bigint, ok boolean, examples bigint[])
LANGUAGE plpgsql STABLE STRICT SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  run f2.runs;
  link text;
  row_bytes text;
BEGIN
  SELECT * INTO run FROM f2.runs r WHERE r.run_id = f2.current_run(table_name);
  SELECT l.local_schema INTO link FROM f2.links l
  WHERE (l.target_address, l.target_schema) = (run.target_address, run.target_schema);
  IF link IS NULL THEN
    RAISE 'the schema % of % is not linked', run.target_schema, run.target_address
      USING ERRCODE = 'undefined_object', HINT = 'Run f2-pg link with the same --target.';
  END IF;

  -- A row as the agent sent and hashed it: the layout of binary COPY.
  SELECT format('int2send(%s::int2) || %s || int4send(8) || int8send(_f2_row) || int4send(length(_f2_seal)) || _f2_seal',
                count(*) + 2, string_agg(format('int4send(length(%1$I)) || %1$I', name), ' || ' ORDER BY place))
  INTO row_bytes FROM unnest(run.column_names) WITH ORDINALITY AS c (name, place);

  RETURN QUERY EXECUTE format($query$
    WITH sent AS (
      SELECT row_id, first_row, substr(hashes, 16 * (row_id - first_row)::int + 1, 16) AS hash
      -- The concatenation fetches a block's hashes once, and not once for each row.
      FROM (SELECT first_row, last_row, gaps, CASE WHEN digest IS NULL THEN row_hashes || ''::bytea END AS hashes
            FROM f2.stored_blocks WHERE run_id = $1 OFFSET 0) AS blocks,
        LATERAL (SELECT generate_series(first_row, last_row) EXCEPT SELECT unnest(gaps)) AS numbers (row_id)
    ), joined AS MATERIALIZED (
      SELECT row_id, first_row, hash, bytes, held IS NOT NULL AS held,
             row_number() OVER (PARTITION BY row_id) AS copy, coalesce(reason, 'real') AS reason
      FROM sent
      LEFT JOIN (SELECT row_id, reason FROM f2.added_records WHERE run_id = $1) AS added USING (row_id)
      FULL JOIN (SELECT _f2_row AS row_id, %3$s AS bytes, true AS held FROM %1$I.%2$I) AS stored USING (row_id)
    ), blocks AS (
      SELECT first_row, sha256(string_agg(bytes, '' ORDER BY row_id)) AS digest,
             bool_and(hash IS NOT NULL AND hash IS NOT DISTINCT FROM substr(sha256(bytes), 1, 16)) AS rows_match
      FROM joined WHERE copy = 1 AND first_row IS NOT NULL GROUP BY first_row
    ), faults (place, item, ids) AS (
      SELECT 7, 'missing', ARRAY(SELECT row_id FROM joined WHERE NOT held ORDER BY 1)
      UNION ALL
      SELECT 8, 'unexpected', ARRAY(SELECT row_id FROM joined WHERE first_row IS NULL OR copy > 1 ORDER BY 1)
      UNION ALL
      SELECT 9, 'altered_blocks', ARRAY(
        SELECT first_row FROM f2.stored_blocks s JOIN blocks b USING (first_row)
        WHERE run_id = $1 AND CASE WHEN s.digest IS NULL THEN NOT rows_match ELSE s.digest IS DISTINCT FROM b.digest END ORDER BY 1)
    ), report (place, item, expected, found, examples) AS (
      SELECT 0::bigint, 'manifest', 1::bigint, count(*), NULL::bigint[]
      FROM %1$I._f2_manifest WHERE table_name = $2 AND run_id = $1
      UNION ALL
      SELECT place, reason, count(first_row), count(first_row) FILTER (WHERE held), NULL
      FROM unnest('{real,group,scale,conflict,false_positive,filler}'::text[]) WITH ORDINALITY AS reasons (reason, place)
      LEFT JOIN (SELECT * FROM joined WHERE copy = 1) AS once USING (reason) GROUP BY place, reason
      UNION ALL
      SELECT place, item, 0, cardinality(ids), nullif(ids[1:20], '{}') FROM faults
    )
    SELECT item, expected, found, expected = found, examples FROM report ORDER BY place
  $query$, link, run.target_table, row_bytes) USING run.run_id, run.target_table;
END
$$;
COMMENT ON FUNCTION f2.reconcile IS 'Whether the provider holds exactly the rows that were sent.';
