/** A small related database: a type, keys between the tables, a sequence, an index, a check and a generated column. */
export const LIBRARY = `
  CREATE TYPE binding AS ENUM ('paper', 'cloth');
  CREATE TABLE authors (id serial PRIMARY KEY, name text NOT NULL UNIQUE, country text);
  CREATE TABLE books (
    id int GENERATED ALWAYS AS IDENTITY PRIMARY KEY, author int NOT NULL REFERENCES authors,
    binding binding NOT NULL DEFAULT 'paper', pages int CHECK (pages > 0));
  CREATE TABLE loans (
    book int REFERENCES books, lent date, due date GENERATED ALWAYS AS (lent + 21) STORED, PRIMARY KEY (book, lent));
  CREATE INDEX ON books (author);
  INSERT INTO authors (name, country) SELECT 'author ' || n, 'country ' || n % 6 FROM generate_series(1, 40) AS n;
  INSERT INTO books (author, binding, pages)
    SELECT 1 + n * 7 % 40, (enum_range(NULL::binding))[1 + n % 2], 90 + n * 13 % 400 FROM generate_series(1, 300) AS n;
  INSERT INTO loans SELECT 1 + n % 300, date '2025-01-01' + n / 7 FROM generate_series(1, 900) AS n`;

/** A line for each of its rows, constraints, indexes and sequences. */
export const LIBRARY_CONTENTS = `
  SELECT 'rows' AS kind, a::text AS line FROM authors a
  UNION ALL SELECT 'rows', b::text FROM books b
  UNION ALL SELECT 'rows', l::text FROM loans l
  UNION ALL SELECT 'constraints', conname || pg_get_constraintdef(oid) FROM pg_constraint WHERE connamespace = 'public'::regnamespace
  UNION ALL SELECT 'indexes', indexdef FROM pg_indexes WHERE schemaname = 'public'
  UNION ALL SELECT 'sequence positions', sequencename || last_value FROM pg_sequences WHERE schemaname = 'public'
  ORDER BY 1, 2`;
