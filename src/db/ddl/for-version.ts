import { isDeepStrictEqual } from 'node:util';
import type { Access, Grant } from '../../core/format/manifest/definition-schema.js';

// What one version of PostgreSQL writes, in the words that another takes.

export const NAME = String.raw`(?:"(?:[^"]|"")+"|[^\s".(;]+)`;
export const QUALIFIED_NAME = String.raw`${NAME}\.${NAME}`;
const START = String.raw`^((?:SET LOCAL default_tablespace = E?'(?:[^']|'')*'; )?)`;

type Rewording = [RegExp, string];

const FROM_18: Rewording[] = [
  // With ONLY, the constraint would not be inherited.
  [new RegExp(`^ALTER TABLE ONLY (${QUALIFIED_NAME} ALTER COLUMN ${NAME} SET NOT NULL)$`), 'ALTER TABLE $1'],
  // It never had an effect, and is now refused.
  [new RegExp(String.raw`${START}CREATE UNLOGGED (TABLE ${QUALIFIED_NAME} \(.*\)\sPARTITION BY )`, 's'), '$1CREATE $2'],
];

const BEFORE_18: Rewording[] = [
  [
    new RegExp(`^(ALTER TABLE ${QUALIFIED_NAME}) ADD CONSTRAINT ${NAME} NOT NULL (${NAME})(?: NO INHERIT)?$`),
    '$1 ALTER COLUMN $2 SET NOT NULL',
  ],
  [/^(CREATE PUBLICATION .*), publish_generated_columns = none\b/s, '$1'],
];

const BEFORE_14: Rewording[] = [
  [/^(CREATE TYPE .* AS RANGE \(.*),\s+multirange_type_name = (?:"[^"]*"|[^\s",)])+/s, '$1'],
];

const BEFORE_15: Rewording[] = [[/^CREATE UNLOGGED SEQUENCE /, 'CREATE SEQUENCE ']];

export function forVersion(statement: string, version: number): string {
  const rewordings = [
    ...(version >= 180000 ? FROM_18 : BEFORE_18),
    ...(version < 150000 ? BEFORE_15 : []),
    ...(version < 140000 ? BEFORE_14 : []),
  ];
  return rewordings.reduce((text, [pattern, replacement]) => text.replace(pattern, replacement), statement);
}

const BEFORE_MAINTAIN = ['INSERT', 'SELECT', 'UPDATE', 'DELETE', 'TRUNCATE', 'REFERENCES', 'TRIGGER'];

/** For a table of a version before 17, on a later one: whoever had all privileges has MAINTAIN too. */
export function withMaintain(access: Access): Access {
  const onTable = access.grants.filter(({ column }) => column === null);
  const isLastOfAll = (grant: Grant): boolean =>
    grant.privilege === 'TRIGGER' &&
    BEFORE_MAINTAIN.every((privilege) => onTable.some((other) => isDeepStrictEqual(other, { ...grant, privilege })));
  if (onTable.some(({ privilege }) => privilege === 'MAINTAIN')) return access;
  return {
    ...access,
    grants: access.grants.flatMap((grant) =>
      isLastOfAll(grant) ? [grant, { ...grant, privilege: 'MAINTAIN' }] : grant,
    ),
  };
}
