import { type F2Error, refused } from '../errors.js';
import { formatCount } from '../limits.js';

export function tooMany(what: string, limit: number): F2Error {
  const problem = `The table's columns give more than ${formatCount(limit)} ${what}.`;
  return refused(
    'TOO_MANY_DEPENDENCIES',
    problem,
    'Keep only the short FDs, with --max-lhs auto or a low --max-lhs N. For one table, --fd-columns a,b,c names the columns that matter.',
  );
}
