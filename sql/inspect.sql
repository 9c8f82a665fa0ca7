-- Questions about any table, plain or encrypted. They need no key, and run with the caller's privileges.

-- An expression for a cell's canonical text, so that cells are equal here when they are equal to the agent.
CREATE OR REPLACE FUNCTION f2._cell(relation regclass, column_name text) RETURNS text
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  IF NOT EXISTS (SELECT FROM pg_attribute WHERE attrelid = relation AND attname = column_name AND attnum > 0) THEN
    RAISE 'the table % has no column "%"', relation, column_name
      USING ERRCODE = 'undefined_column', HINT = 'Give the name as the catalog has it, without quotes.';
  END IF;
  RETURN format('(CASE WHEN %1$I IS DISTINCT FROM NULL THEN format(''%%s'', %1$I) END COLLATE "C")', column_name);
END
$$;

CREATE OR REPLACE FUNCTION f2.fd_holds(relation regclass, lhs text[], rhs text) RETURNS boolean
LANGUAGE plpgsql STABLE STRICT
SET search_path = pg_catalog, pg_temp SET extra_float_digits = 3 SET row_security = off AS $$
DECLARE
  holds boolean;
BEGIN
  EXECUTE format(
    'SELECT NOT EXISTS (SELECT FROM %1$s GROUP BY %2$s HAVING min(%3$s) <> max(%3$s) OR count(%3$s) NOT IN (0, count(*)))',
    relation,
    coalesce((SELECT string_agg(f2._cell(relation, name), ', ') FROM unnest(lhs) AS name), '()'),
    f2._cell(relation, rhs)
  ) INTO holds;
  RETURN holds;
END
$$;
COMMENT ON FUNCTION f2.fd_holds IS 'Whether rows that agree on lhs always agree on rhs. NULL equals NULL.';

CREATE OR REPLACE FUNCTION f2.frequency_profile(relation regclass, column_name text)
RETURNS TABLE (frequency bigint, distinct_values bigint)
LANGUAGE plpgsql STABLE STRICT
SET search_path = pg_catalog, pg_temp SET extra_float_digits = 3 SET row_security = off AS $$
BEGIN
  RETURN QUERY EXECUTE format(
    'SELECT n, count(*) FROM (SELECT count(*) AS n FROM %s GROUP BY %s) AS counts GROUP BY n ORDER BY n',
    relation, f2._cell(relation, column_name)
  );
END
$$;
COMMENT ON FUNCTION f2.frequency_profile IS 'How many distinct values of a column occur once, twice and so on.';
