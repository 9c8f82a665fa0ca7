-- The latest root of each store, under each master key. A provider that serves an earlier one has been rolled back.
CREATE TABLE f2._roots (
  target_address text NOT NULL,
  target_schema text NOT NULL,
  key_id bytea NOT NULL,
  store_id uuid NOT NULL,
  counter bigint NOT NULL,
  version bigint NOT NULL,
  hash text NOT NULL,
  -- The root as the provider got it, so that the settings outlast the provider's copy. NULL once its key is rotated away.
  sealed bytea,
  PRIMARY KEY (target_address, target_schema, key_id)
);

-- The versions that each store keeps.
CREATE TABLE f2._versions (
  store_id uuid NOT NULL,
  version bigint NOT NULL,
  committed_at timestamptz NOT NULL,
  run_ids uuid[] NOT NULL,
  PRIMARY KEY (store_id, version)
);
