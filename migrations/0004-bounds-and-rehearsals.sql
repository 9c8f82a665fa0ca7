-- Only the FDs and keys of at most this many columns are exact. NULL if all are.
ALTER TABLE f2._runs ADD max_lhs integer;

-- Why the table is no longer kept current: it was decrypted in place, its copy was removed, or its source was dropped.
ALTER TABLE f2._runs ADD retired text CHECK (retired IN ('decrypted', 'removed', 'dropped'));

CREATE TABLE f2._rehearsals (
  target_address text NOT NULL,
  target_schema text NOT NULL,
  -- Empty for the whole database.
  source_schemas text[] NOT NULL,
  finished_at timestamptz NOT NULL,
  passed_at timestamptz,
  PRIMARY KEY (target_address, target_schema, source_schemas)
);
