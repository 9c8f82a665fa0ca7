-- The ledger's public face. This file runs again after every migration, so a view may only gain columns, at its end.

CREATE OR REPLACE VIEW f2.runs AS
SELECT run_id, command,
       -- A live run holds this lock, so one that was killed does not show as running.
       CASE WHEN outcome = 'running' AND alive_lock IS NOT NULL AND NOT pg_is_in_recovery() AND NOT EXISTS (
         SELECT FROM pg_locks WHERE locktype = 'advisory' AND (classid, objid, objsubid) = (1714581607, alive_lock::oid, 2)
       ) THEN 'interrupted' ELSE outcome END AS outcome,
       error_code, started_at, finished_at,
       database_user, system_user_name, agent_host,
       source_database, source_schema, source_table, target_address, target_schema, target_table,
       settings, mode, column_names, source_rows,
       (SELECT sum(value::bigint)::bigint FROM jsonb_each_text(added)) AS added_rows,
       inserted_rows, deleted_rows, step_seconds,
       outcome = 'succeeded' AND mode <> 'unchanged' AND coalesce(retired, 'dropped') = 'dropped' AND NOT EXISTS (
         SELECT FROM f2._runs later
         WHERE (later.target_table, later.target_schema) = (r.target_table, r.target_schema)
           AND (later.target_address = r.target_address OR later.previous_run_id = r.run_id)
           AND later.claimed_at > r.claimed_at AND later.outcome = 'succeeded' AND later.mode <> 'unchanged'
       ) AS is_current,
       max_lhs, retired
FROM f2._runs r;
COMMENT ON VIEW f2.runs IS 'Every encrypt and sync. is_current marks the run whose rows the provider should hold.';

CREATE OR REPLACE VIEW f2.added_records AS
SELECT a.run_id, a.row_id, a.reason, a.set_id, s.column_names AS attribute_set, a.group_id
FROM f2._added_records a
JOIN f2._runs r ON r.run_id = a.run_id AND r.outcome = 'succeeded'
LEFT JOIN f2._attribute_sets s ON (s.run_id, s.set_id) = (a.run_id, a.set_id);
COMMENT ON VIEW f2.added_records IS 'The artificial rows that the provider held after each run. row_id is _f2_row.';

CREATE OR REPLACE VIEW f2.attribute_sets AS
SELECT s.run_id, s.set_id, s.column_names,
       CASE WHEN s.is_mas THEN 'mas' WHEN r.max_lhs IS NULL THEN 'max_set' ELSE 'agree_set' END AS kind
FROM f2._attribute_sets s
JOIN f2._runs r ON r.run_id = s.run_id AND r.outcome = 'succeeded';
COMMENT ON VIEW f2.attribute_sets IS 'The witness sets of each run: its MASs, and its other max sets or, under a bound, agree sets.';

CREATE OR REPLACE VIEW f2.overhead AS
SELECT run_id, r.source_schema, r.source_table, r.source_rows, v.added_rows,
       round(100.0 * v.added_rows / nullif(r.source_rows, 0), 2) AS added_percent,
       (added ->> 'group')::bigint AS group_rows,
       (added ->> 'scale')::bigint AS scale_rows,
       (added ->> 'conflict')::bigint AS conflict_rows,
       (added ->> 'falsePositive')::bigint AS false_positive_rows,
       (added ->> 'filler')::bigint AS filler_rows,
       source_bytes, stored_bytes, r.max_lhs
FROM f2._runs r JOIN f2.runs v USING (run_id)
WHERE r.outcome = 'succeeded' AND r.mode <> 'unchanged';
COMMENT ON VIEW f2.overhead IS 'What each run cost in rows and bytes.';

CREATE OR REPLACE VIEW f2.stored_blocks AS
SELECT run_id, first_row, last_row, gaps, digest, row_hashes FROM f2._stored_blocks;
COMMENT ON VIEW f2.stored_blocks IS 'The row numbers that a current run stored, with the SHA-256 of their ciphertext.';

CREATE OR REPLACE VIEW f2.links AS
SELECT local_schema, target_address, target_schema FROM f2._links;
COMMENT ON VIEW f2.links IS 'The schemas of foreign tables that f2-pg link made.';

CREATE OR REPLACE VIEW f2.requests AS
SELECT request_id, table_name, requested_by, requested_at, state, finished_at, run_id FROM f2._requests;
COMMENT ON VIEW f2.requests IS 'Calls of f2.request_run, and what came of them.';

CREATE OR REPLACE VIEW f2.rehearsals AS
SELECT target_address, target_schema, nullif(source_schemas, '{}') AS source_schemas, finished_at,
       passed_at IS NOT DISTINCT FROM finished_at AS passed, passed_at
FROM f2._rehearsals;
COMMENT ON VIEW f2.rehearsals IS 'The last verify --rehearse of some schemas, or of all, and when one last passed.';

CREATE OR REPLACE VIEW f2.versions AS
SELECT r.target_address, r.target_schema, v.version, v.committed_at, v.version = r.version AS is_latest, v.run_ids, v.store_id
FROM f2._versions v JOIN f2._roots r USING (store_id)
WHERE r.sealed IS NOT NULL AND v.version <= r.version;

COMMENT ON VIEW f2.versions IS 'The versions that each store keeps, for --as-of, and the runs that made them.';
