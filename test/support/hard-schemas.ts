/** Kinds of table that are hard to rebuild, with no object that only pg_dump can describe. */
export const TABLES = String.raw`
  CREATE EXTENSION citext; CREATE EXTENSION ltree;
  CREATE COLLATION plain (provider = libc, locale = 'C');
  CREATE TYPE mood AS ENUM ('sad', 'it''s ok', 'glad');
  CREATE DOMAIN year AS int NOT NULL DEFAULT 2000 CONSTRAINT sane CHECK (VALUE BETWEEN 1901 AND 2155 OR VALUE = 0);
  CREATE DOMAIN code AS varchar(5) COLLATE plain;
  CREATE TYPE spot AS (x int, feel mood[], label text COLLATE plain);
  CREATE TYPE span AS RANGE (subtype = float8, subtype_diff = float8mi);
  CREATE SEQUENCE tickets AS int START 500 INCREMENT 5 CACHE 2;
  CREATE SEQUENCE unused MINVALUE -9 MAXVALUE 9 START 3 CYCLE;
  COMMENT ON TYPE mood IS 'how; it -- goes'; COMMENT ON COLUMN spot.x IS 'east'; COMMENT ON CONSTRAINT sane ON DOMAIN year IS 'sane';

  CREATE FUNCTION twice(int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT $1 * 2';
  CREATE FUNCTION fourfold(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN twice(twice($1)); END';
  CREATE FUNCTION stamp() RETURNS trigger LANGUAGE plpgsql AS $body$
BEGIN
--
-- TOC entry 1 (class 1259 OID 1)
-- Name: fake; Type: INDEX; Schema: public; Owner: nobody
--
  IF (true) AND length($$;'
\restrict this$$) > 0 THEN NEW.note = 'fired'; END IF;
  RETURN NEW;
END $body$;
  REVOKE EXECUTE ON FUNCTION stamp() FROM PUBLIC;

  CREATE TABLE stores (id serial PRIMARY KEY, manager int, ticket int DEFAULT nextval('tickets'), path ltree, at spot, hours span) WITH (fillfactor = 70);
  CREATE TABLE staff (
    id int GENERATED ALWAYS AS IDENTITY (START WITH 10) PRIMARY KEY, store int NOT NULL REFERENCES stores, gone int,
    email citext UNIQUE, alias citext, renamed boolean GENERATED ALWAYS AS (email IS DISTINCT FROM alias) STORED,
    ticket int DEFAULT nextval('tickets'), born year, tag code, feel mood DEFAULT 'glad', note text,
    grade varchar(2) CHECK (grade IN ('a', 'b')));
  ALTER TABLE staff DROP gone;
  ALTER TABLE stores ADD FOREIGN KEY (manager) REFERENCES staff DEFERRABLE;
  INSERT INTO stores (path, at, hours) VALUES ('a.b', (1, '{sad}', 'x'), '[8,17.5)'), ('a.c', NULL, NULL);
  INSERT INTO staff (store, email, alias, tag, note, grade) VALUES (1, 'Ann@x', 'ann@X', 'low', 'secret', 'a'), (2, 'bo@x', 'b', 'UP', E'tab\t', 'b');
  UPDATE stores SET manager = 9 + id;
  ALTER DOMAIN code ADD CONSTRAINT upper CHECK (VALUE = upper(VALUE)) NOT VALID;
  ALTER TABLE staff ADD CONSTRAINT late CHECK (id > 10) NOT VALID;
  CREATE INDEX ON stores USING gist (path);
  CREATE TRIGGER stamp BEFORE INSERT ON staff FOR EACH ROW EXECUTE FUNCTION stamp();
  CREATE RULE keep AS ON DELETE TO stores DO INSTEAD (SELECT 1; NOTIFY kept);
  CREATE POLICY own ON staff USING (store = 1); ALTER TABLE staff ENABLE ROW LEVEL SECURITY;
  COMMENT ON TABLE staff IS E'two\nlines'; COMMENT ON COLUMN staff.note IS 'free'; COMMENT ON INDEX stores_path_idx IS 'tree';
  GRANT SELECT (note), INSERT ON staff TO PUBLIC;

  CREATE FUNCTION is_zone(int) RETURNS boolean LANGUAGE plpgsql AS 'BEGIN RETURN EXISTS (SELECT FROM zones WHERE id = $1); END';
  CREATE TABLE zones AS SELECT 7 AS id;
  CREATE TABLE areas (zone int CONSTRAINT known CHECK (is_zone(zone)), size int DEFAULT 1 NOT NULL CHECK (size > 0));
  CREATE INDEX ON areas (fourfold(size));
  CREATE TABLE parks (trees int, PRIMARY KEY (trees)) INHERITS (areas);
  CREATE TABLE gardens (size int DEFAULT 2, CHECK (trees < 9)) INHERITS (parks, zones);
  INSERT INTO areas VALUES (7, 5); INSERT INTO parks VALUES (7, 3, 40); INSERT INTO gardens VALUES (7, 1, 2, 8);

  CREATE SCHEMA archive;
  CREATE TABLE sales (id bigserial, day date, store int REFERENCES stores, note text DEFAULT '-', net int CHECK (net >= 0), PRIMARY KEY (id, day)) PARTITION BY RANGE (day);
  CREATE TABLE archive.sales_old PARTITION OF sales FOR VALUES FROM (MINVALUE) TO ('2024-01-01');
  CREATE TABLE sales_new PARTITION OF sales DEFAULT PARTITION BY HASH (id);
  CREATE TABLE sales_even PARTITION OF sales_new FOR VALUES WITH (MODULUS 2, REMAINDER 0);
  CREATE TABLE sales_odd (net int CONSTRAINT sales_net_check CHECK (net >= 0), note text, store int, day date NOT NULL, id bigint CONSTRAINT sales_id_not_null NOT NULL);
  ALTER TABLE sales_new ATTACH PARTITION sales_odd FOR VALUES WITH (MODULUS 2, REMAINDER 1);
  CREATE INDEX by_store ON sales (store); CREATE INDEX ON sales_odd (net);
  INSERT INTO sales (day, store, net) SELECT date '2023-12-25' + n, 1 + n % 2, n FROM generate_series(1, 20) n;
  CREATE TRIGGER stamp BEFORE INSERT ON sales FOR EACH ROW EXECUTE FUNCTION stamp();
  CREATE TABLE refunds (id bigint, day date, FOREIGN KEY (id, day) REFERENCES sales);
  INSERT INTO refunds SELECT id, day FROM sales WHERE id < 9;

  CREATE UNLOGGED TABLE "A ""b"".$c$; Type: X" ("x'y" serial UNIQUE, "-- z" regclass);
  INSERT INTO "A ""b"".$c$; Type: X" ("-- z") VALUES ('staff');`;

/** What only pg_dump can describe, over those tables. */
export const EXTRAS = `
  CREATE AGGREGATE total(int) (sfunc = int4pl, stype = int);
  CREATE VIEW staffing AS SELECT s.id, s.path, total(t.id) FROM stores s JOIN staff t ON t.store = s.id GROUP BY s.id;
  CREATE MATERIALIZED VIEW z_sizes AS SELECT twice(size) FROM areas;
  CREATE MATERIALIZED VIEW a_sizes AS TABLE z_sizes;
  CREATE MATERIALIZED VIEW unfilled AS TABLE zones WITH NO DATA;
  COMMENT ON VIEW staffing IS 'who';`;
