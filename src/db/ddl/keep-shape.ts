const QUOTED = String.raw`'[^']*'|"[^"]*"`;
const RESHAPED = new RegExp(String.raw`${QUOTED}|(::character varying\])(?=\)::text\[\])|(\))(?= (?:AND|OR) )`, 'g');

/**
 * PostgreSQL prints two common expressions in a way that it parses into another tree, and then prints differently:
 * `varchar IN (…)`, and BETWEEN inside AND or OR. A cast that changes nothing keeps the tree as it was.
 */
export function keepShape(statement: string): string {
  return statement.replaceAll(RESHAPED, (text, arrayEnd?: string, operandEnd?: string) => {
    if (arrayEnd) return `${text}::character varying[]`;
    return operandEnd ? `${text}::boolean` : text;
  });
}
