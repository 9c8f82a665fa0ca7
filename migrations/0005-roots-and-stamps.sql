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

-- What lets a sync find a table's changes without reading its rows. It is a cache: a sync that lacks it compares every row.
CREATE TABLE f2._stamps (
  stamps_id uuid PRIMARY KEY,
  target_address text NOT NULL,
  target_schema text NOT NULL,
  target_table text NOT NULL,
  -- The run whose stored rows they describe.
  run_id uuid NOT NULL UNIQUE,
  -- The stamps of the table and of its blocks, in an envelope under a subkey of the data key.
  sealed bytea NOT NULL,
  -- Whether the last sync found no change, so that the next one tries the table's stamp before its blocks'.
  was_idle boolean NOT NULL
);
CREATE INDEX ON f2._stamps (target_table, target_schema);

-- Which stored rows stand for each block of the source. No foreign key, whose checks would take longer than the load.
CREATE TABLE f2._block_rows (
  stamps_id uuid NOT NULL,
  -- The start of the hash of the footing of the table or partition that has the block.
  heap bigint NOT NULL,
  block integer NOT NULL,
  -- Each row's keyed digest and stored number, and then a tag.
  entries bytea NOT NULL,
  PRIMARY KEY (stamps_id, heap, block)
);

-- They do not compress.
ALTER TABLE f2._stamps ALTER sealed SET STORAGE EXTERNAL;
ALTER TABLE f2._block_rows ALTER entries SET STORAGE EXTERNAL;

-- The advisory lock (1714581607, alive_lock) that the run's agent holds in this database while it lives.
ALTER TABLE f2._runs ADD alive_lock integer;
