import { fileURLToPath } from 'node:url';
import { afterAll, expect, it } from 'vitest';
import { runCampaign } from '../../faults/campaign.js';
import { Lab } from '../../faults/lab.js';
import { describeRun, replayFlags } from '../../faults/report.js';

// Servers of its own, since it crashes them.
const lab = await Lab.open({ build: fileURLToPath(new URL('../..', import.meta.url)) });
afterAll(() => lab.close());

const BREAKDOWNS = ['kill', 'cut-source', 'cut-target', 'terminate', 'crash', 'full-disk'];

it.each([
  { runs: 2, commands: ['forget', 'decrypt-into'], faults: ['lose-commit'] },
  { runs: 7, commands: ['encrypt-again', 'encrypt-in-place', 'decrypt-in-place'], faults: BREAKDOWNS },
  { runs: 4, commands: ['sync-all-schemas', 'sync-index', 'query-into'], faults: BREAKDOWNS },
  { runs: 4, commands: ['sync-keep-delta', 'forget', 'sync-resumed'], faults: BREAKDOWNS },
  { runs: 6, commands: ['run', 'sync-delta'], faults: ['reload', 'long-reload', 'reload-column-grants'] },
  { runs: 6, commands: ['sync-full', 'encrypt-under-view', 'rotate-key'], faults: ['dump', 'second-run'] },
])('$commands keep every row through $faults', async (plan) => {
  const { runs, unrun } = await runCampaign([lab], { seed: '1', ...plan });
  const broken = runs.filter(({ problem }) => problem);
  expect(broken.map((run) => [describeRun(run), run.problem, `--embedded ${replayFlags(run)}`])).toEqual([]);
  expect([...unrun]).toEqual([]);
  expect(runs.filter(({ struck }) => struck)).toHaveLength(plan.runs);
});
