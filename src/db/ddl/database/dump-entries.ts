// Cuts the script of `pg_dump --verbose` into its entries. Only what stands outside quotes can begin one.
import type { SchemaObject } from '../../../core/format/manifest/schema-definition.js';

export interface DumpEntry {
  /** The OIDs of its catalog and its own. Undefined for a step that makes no object. */
  id?: { catalog: number; oid: number };
  /** `-` for what belongs to the whole database. */
  schema: string;
  object: SchemaObject;
}

interface Section {
  heading: string;
  statements: string[];
}

const TOKEN = /'[^']*'|"[^"]*"|(?<![\w$])\$(?:[A-Za-z_]\w*)?\$|--.*|^\\.*|;/gm;
const LINE_END = /\n|$/g;
const HEADING = new RegExp(
  String.raw`^-- TOC entry (?<id>\d+) \(class (?<catalog>\d+) OID (?<oid>\d+)\)\n(?:-- Dependencies: (?<parent>\d+)[ \d]*\n)?` +
    String.raw`-- Name: (?<name>.*); Type: (?<kind>[A-Z ]+); Schema: (?<schema>.*?); Owner: `,
  's',
);
/** pg_dump sets these between entries. They matter only to the relations, which it is not asked for. */
const SETTING = /^SET default_(tablespace|table_access_method) = /;
const QUOTED = /'[^']*'|"[^"]*"/g;

/** Comments and psql's own commands are dropped. A body that has semicolons comes in pieces, which join up again. */
function splitSections(script: string): Section[] {
  const sections: Section[] = [{ heading: '', statements: [] }];
  const tokens = new RegExp(TOKEN);
  let start = 0;
  for (let match; (match = tokens.exec(script));) {
    const [token] = match;
    const section = sections.at(-1)!;
    if (token === ';') {
      section.statements.push(script.slice(start, tokens.lastIndex));
      start = tokens.lastIndex;
    } else if (token.startsWith('$')) {
      const end = script.indexOf(token, tokens.lastIndex);
      tokens.lastIndex = end < 0 ? script.length : end + token.length;
    } else if (/^[-\\]/.test(token)) {
      // To JavaScript, a line also ends at characters that a name may hold.
      LINE_END.lastIndex = match.index;
      tokens.lastIndex = LINE_END.exec(script)!.index;
      if (script.slice(start, match.index).trim() !== '') continue;
      const line = `${script.slice(match.index, tokens.lastIndex)}\n`;
      if (line.startsWith('-- TOC entry ')) sections.push({ heading: line, statements: [] });
      else section.heading += line;
      start = tokens.lastIndex;
    }
  }
  return sections;
}

export const isOwnerChange = (statement: string): boolean =>
  /^\s*ALTER .* OWNER TO \S+$/s.test(statement.replaceAll(QUOTED, 'x'));

/** A grant that is made in another role's name stays with the statements that take and leave the role. */
function grantsOf(statements: string[]): string[] {
  const grants: string[] = [];
  let grantor = '';
  for (const statement of statements.map((text) => text.trim())) {
    if (statement.startsWith('SET SESSION AUTHORIZATION ')) grantor = statement;
    else if (statement === 'RESET SESSION AUTHORIZATION;') grantor = '';
    else if (grantor) grants.push(`${grantor.replace('SESSION AUTHORIZATION', 'LOCAL ROLE')} ${statement}`);
    else grants.push(statement);
  }
  return grants;
}

/** Each object comes with its comments, owner and grants. The grants on an object that has no entry are one of their own. */
export function readDump(script: string): DumpEntry[] {
  const sections = splitSections(script).slice(1);
  const entries = new Map<string, DumpEntry>();

  for (const section of sections) {
    const heading = HEADING.exec(section.heading)?.groups;
    if (!heading) throw new Error('an entry has a heading of an unknown form');
    const { id = '', catalog = '', oid = '', parent = '', name = '', kind = '', schema = '' } = heading;
    const statements = section.statements.filter((statement) => !SETTING.test(statement.trim()));
    const owner = entries.get(parent)?.object;
    if (owner && kind === 'ACL') owner.access.push(...grantsOf(statements));
    else if (kind === 'COMMENT' || kind === 'SECURITY LABEL') owner?.comments.push(statements.join('').trim());
    else {
      const isAccess = kind.endsWith('ACL');
      const access = grantsOf(statements.filter((statement) => isAccess || isOwnerChange(statement)));
      const sql = statements.filter((statement) => !isAccess && !isOwnerChange(statement)).join('');
      const object = { kind, name, sql: sql.trim(), comments: [], access };
      entries.set(id, { id: oid === '0' ? undefined : { catalog: Number(catalog), oid: Number(oid) }, schema, object });
    }
  }
  return [...entries.values()];
}
