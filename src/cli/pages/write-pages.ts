import type { AuditResult, OneOrSeveral, PlanResult } from '../../index.js';
import { filesIn } from '../../work/restore/output-file.js';
import { isSeveral, listOf } from '../reports/several.js';
import { writePage } from './review-page.js';

/** Writes the review page of one table, or a folder of those of several, if any is asked for. It passes the result on. */
export function writePages<Result extends PlanResult | AuditResult>(
  place: string | undefined,
  result: OneOrSeveral<Result>,
): OneOrSeveral<Result> {
  if (place === undefined) return result;
  const tables = listOf(result);
  const files = isSeveral(result)
    ? filesIn(
        place,
        tables.map(({ table }) => table),
        'html',
      )
    : [place];
  tables.forEach((table, index) => writePage(files[index], table));
  return result;
}
