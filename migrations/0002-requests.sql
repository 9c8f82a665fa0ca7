-- Runs asked for from SQL, which `f2-pg schedule` takes up.

CREATE TABLE f2._requests (
  request_id uuid PRIMARY KEY DEFAULT pg_catalog.gen_random_uuid(),
  table_name text NOT NULL,
  requested_by text NOT NULL DEFAULT session_user,
  requested_at timestamptz NOT NULL DEFAULT pg_catalog.clock_timestamp(),
  state text NOT NULL DEFAULT 'pending' CHECK (state IN ('pending', 'unmatched', 'succeeded', 'failed')),
  finished_at timestamptz,
  run_id uuid
);
CREATE INDEX ON f2._requests (requested_at) WHERE finished_at IS NULL;
