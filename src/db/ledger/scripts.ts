// The one source of the ledger's SQL, for a plain installation and for the extension alike.
import { readdirSync, readFileSync } from 'node:fs';
import { packageFile } from '../../core/package-file.js';

const read = (file: string): string => readFileSync(packageFile(file), 'utf8');

/** Run again, in this order, after every migration. */
const REPEATABLE = ['views', 'inspect', 'reconcile', 'manage', 'privileges'];

function migrationFiles(): string[] {
  return readdirSync(packageFile('migrations'))
    .filter((file) => /^\d{4}-.*\.sql$/.test(file))
    .sort();
}

export function latestVersion(): number {
  return migrationFiles().length;
}

/** Takes the schema `f2` from a version, or from empty, to the latest. */
export function upgradeScript(from: number): string {
  const history =
    'CREATE TABLE f2._migrations (version integer PRIMARY KEY, applied_at timestamptz NOT NULL DEFAULT now());';
  const migrations = migrationFiles().map(
    (file, index) => `${read(`migrations/${file}`)}\nINSERT INTO f2._migrations VALUES (${index + 1});`,
  );
  return [
    ...(from === 0 ? [history] : []),
    ...migrations.slice(from),
    ...REPEATABLE.map((name) => read(`sql/${name}.sql`)),
  ].join('\n\n');
}

const REFUSE_PLAIN_LEDGER = `DO $$ BEGIN
  IF to_regclass('f2._migrations') IS NOT NULL THEN
    RAISE 'this database already has a ledger, which works as it is'
      USING HINT = 'To turn it into the extension, follow "From a plain ledger to the extension" in the manual.';
  END IF;
END $$;`;

/** pg_dump leaves out an extension's tables unless they are marked. The history is the script's to fill. */
const INCLUDE_ROWS_IN_DUMPS = `DO $$ DECLARE t regclass; BEGIN
  FOR t IN SELECT oid FROM pg_catalog.pg_class
           WHERE relnamespace = 'f2'::regnamespace AND relkind = 'r' AND relname <> '_migrations' LOOP
    PERFORM pg_catalog.pg_extension_config_dump(t, '');
  END LOOP;
END $$;`;

/** The files for PostgreSQL's extension folder, by name. */
export function extensionFiles(): Map<string, string> {
  const latest = latestVersion();
  const files = new Map([['f2.control', read('sql/f2.control')]]);
  for (let from = 0; from < latest; from++) {
    const script = [...(from === 0 ? [REFUSE_PLAIN_LEDGER] : []), upgradeScript(from), INCLUDE_ROWS_IN_DUMPS];
    files.set(from === 0 ? `f2--${latest}.sql` : `f2--${from}--${latest}.sql`, `${script.join('\n\n')}\n`);
  }
  return files;
}
