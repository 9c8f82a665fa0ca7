import { randomBytes } from 'node:crypto';
import { buffer } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import pg from 'pg';
import { to as copyTo } from 'pg-copy-streams';
import { inject } from 'vitest';

export const uniqueName = (stem: string) => `${stem}_${randomBytes(5).toString('hex')}`;
export const quote = (name: string) => `"${name.replaceAll('"', '""')}"`;

const cleanUps: (() => unknown)[] = [];
/** Runs when the test file ends, latest first. */
export const atEnd = (cleanUp: () => unknown) => void cleanUps.unshift(cleanUp);

/** Roles go last, since they may own databases. The next file of this worker shares the module. */
export async function endFile() {
  for (const cleanUp of cleanUps.splice(0)) await cleanUp();
  shared = undefined;
  if (roles.length === 0) return;
  const client = new pg.Client(inject('serverUrl'));
  await client.connect();
  await client.query(`DROP ROLE ${roles.splice(0).join()}`);
  await client.end();
}

export class Db {
  private constructor(
    readonly url: string,
    readonly client: pg.Client,
  ) {}

  static async connect(url: string) {
    const client = new pg.Client(url);
    client.on('error', () => undefined);
    await client.connect();
    atEnd(() => client.end());
    return new Db(url, client);
  }

  get name() {
    return this.client.database!;
  }

  async run(statements: string, parameters?: unknown[]) {
    await this.client.query(statements, parameters);
  }

  async rows(query: string, parameters?: unknown[]) {
    return (await this.client.query(query, parameters)).rows;
  }

  async column(query: string, parameters?: unknown[]) {
    return (await this.rows(query, parameters)).map((row) => Object.values(row)[0] as string);
  }

  async value(query: string, parameters?: unknown[]) {
    return (await this.column(query, parameters))[0] as unknown;
  }

  async count(from: string) {
    return Number(await this.value(`SELECT count(*) FROM ${from}`));
  }

  async has(relation: string) {
    return this.value('SELECT to_regclass($1) IS NOT NULL', [relation]);
  }

  /** Each row's cells in COPY's text, one character for each byte. */
  async cells(query: string, encoding = 'UTF8') {
    const bytes = await buffer(this.client.query(copyTo(`COPY (${query}) TO STDOUT (ENCODING '${encoding}')`)));
    const lines = bytes.toString('latin1').split('\n').slice(0, -1);
    return lines.map((line) => line.split('\t'));
  }

  /** The URL for another role, whose password is its name. */
  as(role: string) {
    return Object.assign(new URL(this.url), { username: role, password: role }).href;
  }
}

let shared: Promise<Db> | undefined;
export const admin = () => (shared ??= Db.connect(inject('serverUrl')));

const roles: string[] = [];

export async function createRole(stem: string) {
  const role = uniqueName(stem);
  await (await admin()).run(`CREATE ROLE ${role} LOGIN PASSWORD '${role}'`);
  roles.push(role);
  return role;
}

export async function createDatabase(stem: string, options = '') {
  const server = await admin();
  const name = uniqueName(`f2_${stem}`);
  await server.run(`CREATE DATABASE ${name} TEMPLATE template0 ${options}`);
  atEnd(() => server.run(`DROP DATABASE ${name} WITH (FORCE)`));
  return Db.connect(Object.assign(new URL(server.url), { pathname: `/${name}` }).href);
}

export async function waitFor<T>(condition: () => T | Promise<T>) {
  const deadline = Date.now() + 30_000;
  for (;;) {
    const result = await condition();
    if (result) return result;
    if (Date.now() > deadline) throw new Error(`Still not true: ${condition}`);
    await sleep(20);
  }
}
