-- What lets a delta go without reading the stored table. Both columns have an entry for each number from first_row to last_row.

ALTER TABLE f2._stored_blocks
  -- Unknown once a delta has taken rows from the block.
  ALTER digest DROP NOT NULL,
  -- The first 16 bytes of the SHA-256 of the stored row.
  ADD row_hashes bytea,
  -- The first 8 bytes of the keyed digest of a real row's text.
  ADD row_digests bytea,
  -- Until its run succeeds, such a block only says what is left of the same block of the run before.
  ADD is_inherited boolean NOT NULL DEFAULT false;

-- They do not compress.
ALTER TABLE f2._stored_blocks ALTER row_hashes SET STORAGE EXTERNAL, ALTER row_digests SET STORAGE EXTERNAL;
