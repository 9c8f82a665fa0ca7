CREATE EXTENSION f2;

CREATE TABLE orders AS
SELECT n AS id, n % 100 AS customer, 'region ' || n % 100 % 7 AS region, date '2026-01-01' + n % 365 AS day
FROM generate_series(1, 10000) AS n;
