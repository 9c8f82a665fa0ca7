// One run: prepare, strike, and check what is left.
import { messageOf } from '../src/core/errors.js';
import { type Call, DIED, type Outcome, required } from './agent.js';
import { accessOf } from './commands/calls.js';
import type { Command, State, View } from './commands/command.js';
import type { Dump } from './dump.js';
import type { Aftermath, Choose, Effect, Fault } from './fault.js';
import type { Lab } from './lab.js';
import { DEFINITION, describeShop, insertions, READER_GRANTS, readPlain, rewrite, TABLES } from './shop.js';
import { type Step, Tap } from './tap.js';
import { Task } from './wait.js';

/** What is known of a run, even of one that failed half way. */
export interface Finding {
  /** Where the command was held. */
  point?: Step;
  /** The fault took effect before the command had ended. */
  struck: boolean;
  /** `ok`, or the code of the command's error. */
  ending?: string;
  state?: State | 'partly new';
  dump?: 'exited 0' | 'failed aloud';
  /** The promise that was broken. */
  problem?: string;
}

type Conditions = Pick<Fault, 'role' | 'lockTimeout'>;

interface Stage {
  view: View;
  /** The source's definitions before any command. */
  definitions: string;
}

const DELICATE = /^\s*(COMMIT|LOCK|COPY|CREATE|ALTER|DROP|INSERT|UPDATE|DELETE|TRUNCATE)/;

async function prepare(lab: Lab, command: Command, { role }: Conditions): Promise<Stage> {
  await lab.reset();
  const { source, target } = lab.sites;
  const view: View = { lab, source: source.database, target: target.database, version: 'current' };
  await view.source.run([DEFINITION, insertions('current'), command.neighbours, role && READER_GRANTS].join(';'));
  const definitions = await describeShop(view.source);
  await command.prepare?.(view);
  return { view, definitions };
}

function callThrough(tap: Tap, command: Command, { role, lockTimeout }: Conditions): Call {
  const ledger = role && tap.url('source');
  return command.call({ source: tap.url('source', role), target: tap.url('target'), ledger, lockTimeout });
}

async function observeWhole(command: Command, view: View, reloaded = false): Promise<Finding['state']> {
  const states = await command.observe(view, reloaded);
  if (new Set(states).size === 1) return states[0];
  if (!command.commitsEach) throw new Error('Some tables are old and others new.');
  return 'partly new';
}

/** After a success: all is new, and the source has, or can be given back, the definitions that it had. */
async function checkDone(command: Command, { view, definitions }: Stage): Promise<void> {
  if ((await observeWhole(command, view)) !== 'new') throw new Error('It succeeded, but the old version is there.');
  if (command.verifies) {
    const { result } = required('Verifying', await view.lab.agent.perform(command.verifies(accessOf(view))));
    if (!result?.ok) throw new Error('It succeeded, but verify fails.');
  }
  const staged = await view.target.column(`SELECT tablename FROM pg_tables WHERE starts_with(tablename, '_f2_staged')`);
  if (staged.length > 0) throw new Error('It succeeded, but staged rows are left.');
  if (command.undo) {
    required('Decrypting in place', await view.lab.agent.perform(command.undo(accessOf(view))));
    for (const table of TABLES)
      if ((await readPlain(view.source, table)) !== view.version) throw new Error(`${table} came back changed.`);
  }
  if ((await describeShop(view.source)) !== definitions) throw new Error("The source's definitions have changed.");
}

/** Runs the command undisturbed, to learn its steps. */
export async function rehearse(lab: Lab, command: Command, role?: string): Promise<Step[]> {
  const stage = await prepare(lab, command, { role });
  const tap = await Tap.open(lab.sites);
  try {
    const { result } = required('It', await lab.agent.perform(callThrough(tap, command, { role })));
    if (command.isAsNamed?.(result!) === false) throw new Error('It took another path than the one it is named for.');
    await checkDone(command, stage);
    return tap.steps;
  } finally {
    tap.close();
  }
}

/** Most steps only read the catalog, so the few that matter most get half of the runs. */
function choosePoint({ command, fault, choose, rehearsed }: Trial): Step {
  const points = fault.points?.(rehearsed, command) ?? rehearsed;
  const favourites = fault.favourites?.(points) ?? points.filter(({ sql }) => DELICATE.test(sql));
  return choose('point', choose('among', favourites.length > 0 ? [points, favourites] : [points]));
}

export interface Trial {
  lab: Lab;
  command: Command;
  fault: Fault;
  choose: Choose;
  rehearsed: Step[];
}

async function disturb(trial: Trial, finding: Finding): Promise<Effect & { outcome: Outcome }> {
  const { lab, command, fault } = trial;
  const { side, index } = choosePoint(trial);
  const agent = fault.kills ? lab.takeVictim() : lab.agent;
  const tap = await Tap.open(lab.sites);
  try {
    const call = (through: Tap): Call => callThrough(through, command, fault);
    const running = agent.start(call(tap));
    let effect: Task<Effect> | undefined;
    tap.holdAt(
      (step) => step.side === side && step.index === index && !running.hasEnded,
      (connection, point) => {
        Object.assign(finding, { point, struck: true });
        const striking = fault.strike({ ...trial, agent, running, tap, connection, callThrough: call });
        effect = new Task(striking.then((aftermath: Aftermath) => aftermath()));
        return striking;
      },
    );
    const outcome = await running.result('The command');
    finding.ending = outcome.error?.code ?? 'ok';
    const found = await effect?.result('The fault');
    if (found?.missed) finding.struck = false;
    await lab.untilIdle();
    return { ...found, outcome };
  } finally {
    tap.close();
    if (fault.kills) await agent.kill();
  }
}

function checkEnding({ error }: Outcome, mayDie: boolean): void {
  if (error?.code === 'INTERNAL' || (error?.code === DIED && !mayDie)) throw new Error(error.message);
}

/** Any other error promises that nothing has changed. */
function checkAdmitsCommit({ error }: Outcome): void {
  if (error && error.code !== 'COMMIT_UNKNOWN' && error.code !== DIED)
    throw new Error(`The new version is there, but it failed with ${error.code}: ${error.message}`);
}

async function checkDump(command: Command, view: View, dump: Dump): Promise<void> {
  const { spare } = view.lab.sites[command.writes];
  await spare.empty();
  await dump.restore(spare.url);
  await observeWhole(command, { ...view, [command.writes]: spare });
}

async function checkRerun(command: Command, stage: Stage, wasDone: boolean): Promise<void> {
  const outcome = await stage.view.lab.agent.perform(command.call(accessOf(stage.view)));
  if (!wasDone || outcome.error?.code !== command.refusesWith) required('It', outcome);
  await checkDone(command, stage);
}

export async function runTrial(trial: Trial): Promise<Finding> {
  const { lab, command, fault } = trial;
  const finding: Finding = { struck: false };
  let phase = 'Before the run';
  try {
    const stage = await prepare(lab, command, fault);
    phase = 'During the run';
    const { outcome, second, dump, reloaded } = await disturb(trial, finding);
    checkEnding(outcome, fault.kills ?? false);
    if (second) checkEnding(second, false);

    phase = 'After the run';
    if (reloaded) stage.view.version = 'reloaded';
    finding.state = await observeWhole(command, stage.view, reloaded);
    if (finding.state !== 'new' && [outcome, second].some((each) => each && !each.error))
      throw new Error('It exited 0, but the old version is there.');
    if (finding.state === 'new' && !second && !command.commitsEach && !command.onlyKeepsLedger)
      checkAdmitsCommit(outcome);

    phase = 'In the dump';
    if (finding.struck && fault.name === 'dump') finding.dump = dump ? 'exited 0' : 'failed aloud';
    if (dump) await checkDump(command, stage.view, dump);

    phase = 'In the rerun';
    // What the struck run left in the ledger or in staging must not hide a later change.
    if (command.source === 'reads' && trial.choose('changes again', [false, true])) {
      stage.view.version = 'reloaded';
      await stage.view.source.run(rewrite('reloaded'));
    }
    await checkRerun(command, stage, finding.state === 'new');
  } catch (error) {
    finding.problem = `${phase}: ${messageOf(error)}`;
  }
  return finding;
}
