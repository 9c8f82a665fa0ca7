// What clean reports, with names in place of numbers.
import type { FunctionalDependency } from '../../core/fds/name-dependencies.js';
import { strengthOf } from '../../core/fds/near/strength.js';
import type { Subject } from './read-subject.js';
import type { Rule, Verdict } from './rules/judge-rules.js';
import type { Suspects, Value } from './suspects.js';

/** A claimed rule, as it holds on all rows. */
export interface CheckedRule extends FunctionalDependency {
  verdict: Verdict;
  claimed?: number;
  strength: number;
  /** The rows that have a right side and share their left side, and those of them that differ from the majority. */
  rows: number;
  violations: number;
  /** The suspects that it voted for. */
  suspects: number;
}

/** Values are PostgreSQL's text, by column. */
export type Cells = Record<string, string | null>;

export interface Suspect {
  key: Cells;
  column: string;
  value: string | null;
  likely: string;
  /** The most telling first. Of the `rows` that share this row's `lhs` and have a value, `support` have the likely one. */
  rules: { lhs: string[]; support: number; rows: number }[];
  /** The row's values on the left side of the first rule. */
  given: Cells;
}

export interface Findings {
  /** The columns that name a row: all of them, if the table has no key. */
  key: string[];
  rules: CheckedRule[];
  /** The columns that a kept rule covers. */
  columns: { name: string; suspects: number }[];
  /** Cells that differ from a majority, on evidence too weak for a repair. */
  leftAlone: number;
  /** In the order of their rows. It can be gone through more than once. */
  suspects: Iterable<Suspect>;
}

function* eachSuspect({ columns, key }: Subject, suspects: Suspects): Generator<Suspect> {
  const nameOf = (column: number): string => columns[column]!.name;
  const cellsOf = (places: number[], values: Value[]): Cells =>
    Object.fromEntries(places.map((column, at) => [nameOf(column), values[at]?.toString() ?? null]));
  for (const row of suspects.rows()) {
    for (const { column, value, likely, votes, given } of row.cells) {
      yield {
        key: cellsOf(key.columns, row.key),
        column: nameOf(column),
        value: value?.toString() ?? null,
        likely: likely.toString(),
        rules: votes.map(({ rule, support, rows }) => ({ lhs: rule.lhs.map(nameOf), support, rows })),
        given: cellsOf(votes[0]!.rule.lhs, given),
      };
    }
  }
}

export function findingsOf(subject: Subject, rules: Rule[], suspects: Suspects, disputed: number): Findings {
  const nameOf = (column: number): string => subject.columns[column]!.name;
  const byRule = new Map<Rule, number>();
  const byColumn = new Map(rules.flatMap(({ rhs, verdict }) => (verdict === 'kept' ? [[rhs, 0]] : [])));
  for (const votes of suspects.votes()) {
    for (const { rule } of votes) byRule.set(rule, (byRule.get(rule) ?? 0) + 1);
    byColumn.set(votes[0]!.rule.rhs, byColumn.get(votes[0]!.rule.rhs)! + 1);
  }
  return {
    key: subject.key.columns.map(nameOf),
    rules: rules.map((rule) => ({
      lhs: rule.lhs.map(nameOf),
      rhs: nameOf(rule.rhs),
      verdict: rule.verdict,
      claimed: rule.claimed,
      strength: Math.round(1000 * strengthOf(rule)) / 1000,
      rows: rule.trials,
      violations: rule.violations,
      suspects: byRule.get(rule) ?? 0,
    })),
    columns: [...byColumn]
      .sort(([a], [b]) => a - b)
      .map(([column, count]) => ({ name: nameOf(column), suspects: count })),
    leftAlone: disputed - suspects.count,
    suspects: { [Symbol.iterator]: () => eachSuspect(subject, suspects) },
  };
}
