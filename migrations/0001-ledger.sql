-- The ledger's private tables. Programs read the views of sql/views.sql instead.

CREATE TABLE f2._runs (
  run_id uuid PRIMARY KEY,
  command text NOT NULL,
  outcome text NOT NULL CHECK (outcome IN ('running', 'committing', 'succeeded', 'failed', 'interrupted')),
  error_code text,
  started_at timestamptz NOT NULL,
  -- When the run got the provider's table to itself. Runs on one table are ordered by it.
  claimed_at timestamptz,
  finished_at timestamptz,
  database_user text NOT NULL DEFAULT session_user,
  system_user_name text,
  agent_host text,
  source_database text,
  source_schema text,
  source_table text NOT NULL,
  target_address text,
  target_schema text,
  target_table text,
  -- The run whose version this one found there. It links runs that spell the provider's address differently.
  previous_run_id uuid,
  settings jsonb,
  mode text CHECK (mode IN ('full', 'delta', 'unchanged')),
  column_names text[],
  source_rows bigint,
  added jsonb,
  inserted_rows bigint,
  deleted_rows bigint,
  source_bytes bigint,
  stored_bytes bigint,
  step_seconds jsonb
);
CREATE INDEX ON f2._runs (target_table, target_schema, claimed_at);

CREATE TABLE f2._attribute_sets (
  run_id uuid NOT NULL REFERENCES f2._runs ON DELETE CASCADE,
  set_id integer NOT NULL,
  column_names text[] NOT NULL,
  is_mas boolean NOT NULL,
  PRIMARY KEY (run_id, set_id)
);

-- No foreign key: checking one for each of millions of rows would take longer than encrypting them.
CREATE TABLE f2._added_records (
  run_id uuid NOT NULL,
  row_id bigint NOT NULL,
  set_id integer,
  group_id integer,
  reason text NOT NULL CHECK (reason IN ('group', 'scale', 'conflict', 'false_positive', 'filler')),
  PRIMARY KEY (run_id, row_id)
);

-- The stored rows, as runs of numbers with the SHA-256 of their ciphertext. Kept for a table's current run only.
CREATE TABLE f2._stored_blocks (
  run_id uuid NOT NULL REFERENCES f2._runs ON DELETE CASCADE,
  first_row bigint NOT NULL,
  last_row bigint NOT NULL,
  gaps bigint[] NOT NULL,
  digest bytea NOT NULL,
  PRIMARY KEY (run_id, first_row)
);

CREATE TABLE f2._links (
  local_schema text PRIMARY KEY,
  target_address text NOT NULL,
  target_schema text NOT NULL
);
