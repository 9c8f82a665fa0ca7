import type { Report, Run } from './campaign.js';

export function describeRun({ command, fault, round, point, struck, ending, state, dump }: Run): string {
  const sql = point?.sql.trim().replaceAll(/\s+/g, ' ').slice(0, 60) ?? '';
  const where = point ? `at ${point.side} step ${point.index}, the ${point.kind} of "${sql}"` : 'point not reached';
  const seen = [struck ? undefined : 'missed', ending, state, dump && `dump ${dump}`].filter(Boolean);
  return `${command}, ${fault}, round ${round}, ${where}: ${seen.join(', ')}`;
}

export function replayFlags({ seed, command, fault, round }: Run): string {
  return `--seed ${seed} --commands ${command} --faults ${fault} --round ${round} --runs 1`;
}

function printTally(runs: Run[], by: 'command' | 'fault'): void {
  const tally = [...new Set(runs.map((run) => run[by]))].sort().map((name) => {
    const own = runs.filter((run) => run[by] === name);
    const count = (test: (run: Run) => unknown): number => own.filter(test).length;
    const counts = {
      struck: count(({ struck }) => struck),
      missed: count(({ struck }) => !struck),
      'exited 0': count(({ struck, ending }) => struck && ending === 'ok'),
      'left old': count(({ struck, state }) => struck && state === 'old'),
      'left new': count(({ struck, state }) => struck && state === 'new'),
      broken: count(({ problem }) => problem),
    };
    return [name, counts] as const;
  });
  console.table(Object.fromEntries(tally));
}

export function printReport({ runs, unrun }: Report): void {
  printTally(runs, 'command');
  printTally(runs, 'fault');
  const dumps = runs.filter(({ dump }) => dump);
  const restored = dumps.filter(({ dump }) => dump === 'exited 0').length;
  if (dumps.length > 0) console.log(`Of ${dumps.length} dumps, ${restored} exited 0 and were checked.`);
  for (const [command, reason] of unrun) console.log(`NOT RUN: ${command}, even without a fault. ${reason}`);
}
