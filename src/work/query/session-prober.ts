import { sql } from 'kysely';
import type pg from 'pg';
import type { F2Error } from '../../core/errors.js';
import { isRejection, OWN_SETTINGS, OWN_SETTINGS_OF_REFRESH } from '../../db/ddl/replay.js';
import { translateError } from '../../db/postgres/server-errors.js';
import type { Session, TextRows } from '../../db/postgres/session.js';
import { inSavepoint, useSettings } from '../../db/postgres/transaction.js';
import type { Prober, Settings } from './rows/workspace.js';
import { invalidQuery, type Rewritten } from './sql/sql-text.js';

/** The text of these cannot quote a cell. */
const WITHOUT_VALUES =
  /^(division by zero|more than one row returned|cannot |[a-z ]+ out of range$|numeric field overflow)[^":]*$/;
const OWN = ['search_path', 'default_text_search_config', 'lc_numeric', 'lc_time', ...OWN_SETTINGS];

/** The settings under which psql would run the query, except that strings are read as our parser has read them. */
export function settingsOfPsql(source: Session, { PGTZ, PGDATESTYLE }: NodeJS.ProcessEnv): Promise<Settings> {
  const names = [...OWN, ...OWN_SETTINGS_OF_REFRESH];
  const given = Object.entries({ TimeZone: PGTZ, DateStyle: PGDATESTYLE }).filter(
    ([, value]) => value && value.toLowerCase() !== 'default',
  );
  return inSavepoint(source, false, async () => {
    await useSettings(source, Object.fromEntries(names.map((name) => [name, null])));
    if (given.length > 0) await useSettings(source, Object.fromEntries(given) as Settings);
    const { settings } = await source.one(sql<{ settings: Settings }>`
      SELECT pg_catalog.json_object_agg(name, pg_catalog.current_setting(name)) AS settings
      FROM pg_catalog.unnest(${names}::pg_catalog.text[]) AS name`);
    return { ...settings, standard_conforming_strings: 'on', row_security: 'on' };
  });
}

/** Runs `query`'s one statement in a session's transaction. */
export class SessionProber implements Prober {
  /** Until rows are loaded, an error can quote nothing but the query. */
  hasRows = false;

  constructor(
    private readonly session: Session,
    private readonly query: Rewritten,
    private readonly values: (string | null)[],
    private readonly settings: Settings,
  ) {}

  ask(text: string, values: (string | null)[], settings: Settings): Promise<TextRows> {
    return this.collect((take) => this.read(text, values, settings, (error) => translateError('source', error), take));
  }

  run(prefix: string, settings: Settings): Promise<TextRows> {
    return this.collect((take) => this.stream(prefix, settings, take));
  }

  stream(prefix: string, settings: Settings, take: (batch: TextRows) => void): Promise<void> {
    const explain = (error: pg.DatabaseError): F2Error => this.explain(error, prefix.length);
    return this.read(prefix + this.query.text, this.values, settings, explain, take);
  }

  private async collect(read: (take: (batch: TextRows) => void) => Promise<void>): Promise<TextRows> {
    const batches: TextRows[] = [];
    await read((batch) => batches.push(batch));
    return { fields: batches[0]!.fields, rows: batches.flatMap(({ rows }) => rows) };
  }

  private read(
    text: string,
    values: (string | null)[],
    settings: Settings,
    explain: (error: pg.DatabaseError) => F2Error,
    take: (batch: TextRows) => void,
  ): Promise<void> {
    const { session } = this;
    return inSavepoint(session, false, async () => {
      // A DateStyle that names only a format keeps the order of day and month, so it is set on top of the query's own.
      await useSettings(session, this.settings);
      await useSettings(session, { ...settings, transaction_read_only: 'on' });
      for await (const batch of session.textRows(text, values, explain)) take(batch);
    });
  }

  private explain(error: pg.DatabaseError, offset: number): F2Error {
    const { query, hasRows } = this;
    const translated = translateError('source', error);
    if (!isRejection(translated) || (hasRows && !WITHOUT_VALUES.test(error.message))) return translated;
    const position =
      error.position === undefined ? undefined : query.originalPosition(Number(error.position) - 1 - offset);
    return Object.assign(invalidQuery(error.message, query.original, position, hasRows ? undefined : error.hint), {
      sqlState: error.code,
    });
  }
}
