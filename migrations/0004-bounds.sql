-- Only the FDs and keys of at most this many columns are exact. NULL if all are.
ALTER TABLE f2._runs ADD max_lhs integer;
