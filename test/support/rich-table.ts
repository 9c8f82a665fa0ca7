/** A table with every kind of part that an in-place round trip must bring back. */
export const richTableSql = ({ keeper, reader, deputy }: Record<'keeper' | 'reader' | 'deputy', string>) => `
  CREATE SCHEMA "Shop" AUTHORIZATION ${keeper};
  GRANT USAGE ON SCHEMA "Shop" TO PUBLIC;
  CREATE TYPE "Shop".state AS ENUM ('new', 'paid');
  CREATE TABLE "Shop".customers (id int PRIMARY KEY);
  INSERT INTO "Shop".customers VALUES (1), (2), (3);
  CREATE FUNCTION "Shop".stamp() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN NEW.note := 'stamped'; RETURN NEW; END $$;

  CREATE TABLE "Shop"."Order Lines" (
    id bigint GENERATED ALWAYS AS IDENTITY (START 10 INCREMENT 3 CACHE 2) PRIMARY KEY WITH (fillfactor = 80),
    dropped int,
    ticket smallserial,
    customer int NOT NULL REFERENCES "Shop".customers ON DELETE CASCADE DEFERRABLE,
    parent bigint REFERENCES "Shop"."Order Lines",
    state "Shop".state DEFAULT 'new',
    size varchar(5) CHECK (size IN ('S', 'it''s', 'L')),
    price numeric(8, 2) CONSTRAINT "sane price" CHECK (price BETWEEN 0 AND 500 AND price <> 13),
    gross numeric GENERATED ALWAYS AS (price * 1.15) STORED,
    note text COLLATE "C" DEFAULT ') AND (',
    during int4range,
    created timestamptz DEFAULT '2024-02-03 04:05+06',
    UNIQUE (ticket) INCLUDE (price),
    EXCLUDE USING gist (during WITH &&) WHERE (price > 0)
  ) WITH (fillfactor = 70, toast.autovacuum_enabled = false);
  ALTER TABLE "Shop"."Order Lines" DROP dropped, ALTER note SET STORAGE EXTERNAL, ALTER price SET STATISTICS 7,
    ALTER customer SET (n_distinct = 3);
  INSERT INTO "Shop"."Order Lines" (customer, size, price, note, during)
    SELECT n % 3 + 1, 'S', n % 7, nullif('secret ' || n % 5, 'secret 0'), int4range(n, n + 1) FROM generate_series(1, 60) AS n;
  DELETE FROM "Shop"."Order Lines" WHERE ticket > 55;
  UPDATE "Shop"."Order Lines" SET parent = 10 WHERE ticket % 4 = 0;

  ALTER TABLE "Shop"."Order Lines" ADD CONSTRAINT dear CHECK (price > 3) NOT VALID;
  CREATE INDEX by_note ON "Shop"."Order Lines" (lower(note) DESC NULLS LAST, price) WHERE size IN ('S', 'L');
  CREATE UNIQUE INDEX by_ticket ON "Shop"."Order Lines" (ticket, customer);
  ALTER INDEX "Shop".by_note ALTER 1 SET STATISTICS 50;
  ALTER TABLE "Shop"."Order Lines" CLUSTER ON by_ticket, REPLICA IDENTITY USING INDEX by_ticket, ENABLE ROW LEVEL SECURITY;
  CREATE STATISTICS "Shop".together (ndistinct) ON customer, price FROM "Shop"."Order Lines";
  CREATE TRIGGER stamp BEFORE INSERT ON "Shop"."Order Lines" FOR EACH ROW WHEN (NEW.price > 1) EXECUTE FUNCTION "Shop".stamp();
  CREATE CONSTRAINT TRIGGER resting AFTER UPDATE OF price ON "Shop"."Order Lines" DEFERRABLE FOR EACH ROW EXECUTE FUNCTION "Shop".stamp();
  ALTER TABLE "Shop"."Order Lines" DISABLE TRIGGER resting;
  CREATE RULE announce AS ON DELETE TO "Shop"."Order Lines" DO ALSO NOTIFY gone;
  CREATE POLICY mine ON "Shop"."Order Lines" AS RESTRICTIVE FOR UPDATE TO ${reader} USING (customer = 1) WITH CHECK (price < 9);

  COMMENT ON TABLE "Shop"."Order Lines" IS 'It''s a \\ table';
  COMMENT ON COLUMN "Shop"."Order Lines".price IS 'net';
  COMMENT ON CONSTRAINT "sane price" ON "Shop"."Order Lines" IS 'a constraint';
  COMMENT ON INDEX "Shop".by_note IS 'an index';
  COMMENT ON INDEX "Shop"."Order Lines_pkey" IS 'the key';
  COMMENT ON TRIGGER stamp ON "Shop"."Order Lines" IS 'a trigger';
  COMMENT ON POLICY mine ON "Shop"."Order Lines" IS 'a policy';
  COMMENT ON RULE announce ON "Shop"."Order Lines" IS 'a rule';
  COMMENT ON STATISTICS "Shop".together IS 'statistics';
  COMMENT ON SEQUENCE "Shop"."Order Lines_ticket_seq" IS 'a sequence';

  ALTER TABLE "Shop"."Order Lines" OWNER TO ${keeper};
  GRANT SELECT, UPDATE ON "Shop"."Order Lines" TO ${deputy} WITH GRANT OPTION;
  GRANT SELECT (id), UPDATE (note) ON "Shop"."Order Lines" TO ${reader};
  GRANT USAGE ON SEQUENCE "Shop"."Order Lines_ticket_seq" TO PUBLIC;
  REVOKE TRUNCATE ON "Shop"."Order Lines" FROM ${keeper};
  SET ROLE ${deputy};
  GRANT SELECT ON "Shop"."Order Lines" TO ${reader};
  RESET ROLE;
  ALTER DEFAULT PRIVILEGES IN SCHEMA "Shop" GRANT INSERT ON TABLES TO ${reader}`;

export const RICH_TABLE = '"Shop"."Order Lines"';
