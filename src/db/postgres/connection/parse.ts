import { type F2Error, refused } from '../../../core/errors.js';

/** libpq's connection keywords, and their values. */
export type Parameters = Partial<Record<string, string>>;

/** The message never quotes the string, which may hold a password. */
export function invalidConnection(reason: string): F2Error {
  const remedy = 'Write it as psql takes it: postgres://user@host:5432/db, or "host=… dbname=… user=…".';
  return refused('INVALID_CONNECTION', `A connection setting is not valid: ${reason}.`, remedy);
}

function percentDecode(text: string): string {
  try {
    return decodeURIComponent(text);
  } catch {
    throw invalidConnection('the URI has a broken %-escape (write a literal % as %25)');
  }
}

const URI = /^postgres(?:ql)?:\/\/(?:([^:@/]*)(?::([^@/]*))?@)?([^/?]*)(?:\/([^?]*))?(?:\?(.*))?$/s;

function parseUri(uri: string): Parameters {
  const [, user, password, addresses = '', dbname, query] = URI.exec(uri) ?? [];
  const servers = addresses.split(',').map((address) => {
    const match = /^(?:\[([^\]]+)\]|([^:@[\]]*))(?::(\d*))?$/.exec(address);
    if (!match) throw invalidConnection("the URI's host or port is malformed (%-escape any @, / or ? in a password)");
    return { host: match[1] ?? match[2] ?? '', port: match[3] ?? '' };
  });
  const host = servers.map((server) => server.host).join(',');
  const port = servers.map((server) => server.port).join(',');
  const parameters: Parameters = {};
  for (const [name, value] of Object.entries({ user, password, host, port, dbname })) {
    if (value) parameters[name] = percentDecode(value);
  }
  for (const pair of query?.split('&').filter(Boolean) ?? []) {
    const [name = '', value, extra] = pair.split('=').map(percentDecode);
    if (value === undefined || extra !== undefined) throw invalidConnection('a URI parameter is not name=value');
    if (name === 'ssl' && value === 'true') parameters.sslmode = 'require';
    else parameters[name] = value;
  }
  return parameters;
}

function parseKeywords(text: string): Parameters {
  const pair = /\s*([^\s=]+)\s*=\s*(?:'((?:\\.|[^'\\])*)'|(?!')((?:\\.|[^\s\\])*))\s*/sy;
  const parameters: Parameters = {};
  while (pair.lastIndex < text.length) {
    const match = pair.exec(text);
    if (!match)
      throw invalidConnection('expected keyword=value pairs, with single quotes around values that have spaces');
    parameters[match[1]!] = (match[2] ?? match[3]!).replaceAll(/\\(.)/gs, '$1');
  }
  return parameters;
}

/** Reads what psql's `--dbname` takes: a URI, keyword=value pairs, or a database name. */
export function parseConnectionString(text: string): Parameters {
  if (/^postgres(ql)?:\/\//.test(text)) return parseUri(text);
  // Taken for a database name, a mistyped URI would be sent to the server, password and all.
  if (/^[^=]*(:\/|:.*@)/.test(text)) throw invalidConnection('a URI must begin with postgres:// or postgresql://');
  if (text.includes('=')) return parseKeywords(text);
  return text ? { dbname: text } : {};
}
