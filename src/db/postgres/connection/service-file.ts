import { existsSync } from 'node:fs';
import path from 'node:path';
import { refused } from '../../../core/errors.js';
import { readTextFile } from '../../../core/text-file.js';
import { invalidConnection, type Parameters } from './parse.js';

function readSection(file: string, service: string): Parameters | undefined {
  let section: Parameters | undefined;
  for (const [index, raw] of readTextFile(file, 'service file').split('\n').entries()) {
    const line = raw.trim();
    if (line.startsWith('[')) {
      if (section) break;
      if (line.startsWith(`[${service}]`)) section = {};
    } else if (section && line && !line.startsWith('#')) {
      const equals = line.indexOf('=');
      if (equals < 1) throw invalidConnection(`line ${index + 1} of ${file} is not keyword=value`);
      section[line.slice(0, equals).trim()] ??= line.slice(equals + 1).trim();
    }
  }
  return section;
}

/** The parameters of a service, from the user's service file or else the system's. */
export function readService(service: string, env: NodeJS.ProcessEnv, home: string): Parameters {
  const files = [
    env.PGSERVICEFILE ?? path.join(home, '.pg_service.conf'),
    path.join(env.PGSYSCONFDIR ?? '/etc/postgresql-common', 'pg_service.conf'),
  ];
  for (const file of files.filter((candidate) => existsSync(candidate))) {
    const section = readSection(file, service);
    if (section) return section;
  }
  const problem = `The service "${service}" is not defined in ${files.join(' or ')}.`;
  throw refused('INVALID_CONNECTION', problem, 'Add it there, or set PGSERVICEFILE.');
}
