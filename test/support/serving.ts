import pg from 'pg';
import { serve, type ServeOptions } from '../../src/api/commands/serve.js';
import { atEnd, Db } from './database.js';

export const PASSWORD = 'open sesame';
export const urlAt = (port: number, password = PASSWORD) =>
  `postgres://anyone:${encodeURIComponent(password)}@127.0.0.1:${port}/anything`;

export async function startServing(options: ServeOptions) {
  const server = await serve({ listen: 0, password: PASSWORD, ...options });
  atEnd(() => server.close());
  return { ...server, url: urlAt(server.port), connect: () => Db.connect(urlAt(server.port)) };
}

/** What a client hears: rows and types, or a SQLSTATE and its position. */
export const heard = ({ client }: Db, query: string | pg.QueryConfig) =>
  client.query(query).then(
    (results) =>
      [results].flat().map(({ command, rows, fields }) => ({
        command,
        rows,
        fields: fields.map(({ name, dataTypeID }) => [name, Math.min(dataTypeID, 16384)]),
      })),
    (error: pg.DatabaseError) => `${error.code} at ${error.position}`,
  );
