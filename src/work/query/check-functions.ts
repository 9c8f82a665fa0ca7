import { sql } from 'kysely';
import { printable } from '../../core/errors.js';
import { foldCase } from '../../db/postgres/names.js';
import type { Session } from '../../db/postgres/session.js';
import { type StoredNames, unsupported } from './stored-names.js';

const READ = /\b(?:from|join)\s+(?:only\s+)?(?:(?:"(?:[^"]|"")+"|[\w$]+)\s*\.\s*)?("(?:[^"]|"")+"|[\w$]+)/gi;
const CALL = /("(?:[^"]|"")+"|[\w$]+)\s*\(/g;

const namesIn = (body: string, pattern: RegExp): string[] =>
  Array.from(body.matchAll(pattern), ([, name]) =>
    name!.startsWith('"') ? name!.slice(1, -1).replaceAll('""', '"') : foldCase(name!),
  );

/**
 * A function that reads a table by itself would get the live table, or the ciphertext, and so another answer. It goes by
 * the names in the bodies. Call it under the catalog's search path.
 */
export async function refuseHiddenReads(session: Session, functions: Set<string>, stored: StoredNames): Promise<void> {
  const seen = new Set(functions);
  for (let names = [...functions]; names.length > 0;) {
    const bodies = await session.query(sql<{ name: string; body: string }>`
      SELECT proname AS name, CASE prosrc WHEN '' THEN pg_get_functiondef(oid) ELSE prosrc END AS body FROM pg_proc p
      WHERE proname = ANY (${names}) AND oid >= 16384 AND prokind = 'f'
        AND NOT EXISTS (SELECT FROM pg_depend WHERE (classid, objid, deptype) = (p.tableoid, p.oid, 'e'))`);
    for (const { name, body } of bodies) {
      const table = namesIn(body, READ).find((read) => stored.mayHave(read));
      if (table !== undefined)
        throw unsupported(
          printable(`The function ${name} reads "${table}" by itself, and would not get its stored rows.`),
          "Write the function's query into the SELECT.",
        );
    }
    names = bodies.flatMap(({ body }) => namesIn(body, CALL)).filter((name) => !seen.has(name) && seen.add(name));
  }
}
