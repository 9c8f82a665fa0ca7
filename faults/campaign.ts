import { createHash } from 'node:crypto';
import { messageOf } from '../src/core/errors.js';
import { BREAKDOWNS } from './breakdowns.js';
import type { Command } from './commands/command.js';
import { PLAIN_COMMANDS } from './commands/plain.js';
import { RESUMING_COMMANDS } from './commands/resuming.js';
import { VERSION_COMMANDS } from './commands/versions.js';
import type { Choose, Fault } from './fault.js';
import { INTRUDERS } from './intruders.js';
import type { Lab } from './lab.js';
import type { Step } from './tap.js';
import { type Finding, rehearse, runTrial } from './trial.js';

export const COMMANDS = [...PLAIN_COMMANDS, ...VERSION_COMMANDS, ...RESUMING_COMMANDS];
export const FAULTS = [...BREAKDOWNS, ...INTRUDERS];

/** All that decides a run. */
export interface Case {
  seed: string;
  command: string;
  fault: string;
  round: number;
}

export type Run = Case & Finding;

export interface Plan {
  seed: string;
  /** How many faults must strike. */
  runs: number;
  commands?: string[];
  faults?: string[];
  /** The first round. Each pairs every command with every fault that suits it. */
  round?: number;
  onRun?(run: Run): void;
}

export interface Report {
  runs: Run[];
  /** Why a command could not be tried: it fails even without a fault. */
  unrun: Map<string, string>;
}

function hashOf(...parts: unknown[]): number {
  return createHash('sha256').update(JSON.stringify(parts)).digest().readUIntBE(0, 6);
}

function chooserOf({ seed, command, fault, round }: Case): Choose {
  return (question, answers) => answers[hashOf(seed, command, fault, round, question) % answers.length]!;
}

/** In an order in which even a short campaign meets every command and every fault. */
function pairsOf({ seed, commands, faults }: Plan): [Command, Fault][] {
  const chosen = FAULTS.filter(({ name }) => faults?.includes(name) ?? true);
  const tried = COMMANDS.filter(({ name }) => commands?.includes(name) ?? true);
  const pairs = chosen.flatMap((_, turn) =>
    tried.map((command, place): [Command, Fault] => [command, chosen[(hashOf(seed) + turn + place) % chosen.length]!]),
  );
  return pairs.filter(([command, fault]) => fault.suits?.(command) ?? true);
}

/** The labs work side by side. */
export async function runCampaign(labs: Lab[], plan: Plan): Promise<Report> {
  const { seed, round: firstRound = 1 } = plan;
  const pairs = pairsOf(plan);
  const report: Report = { runs: [], unrun: new Map() };
  const rehearsals = new Map<string, Promise<Step[] | undefined>>();

  const stepsOf = (lab: Lab, command: Command, role?: string): Promise<Step[] | undefined> => {
    const label = role ? `${command.name} as ${role}` : command.name;
    const giveUp = (error: unknown): undefined => void report.unrun.set(label, messageOf(error));
    if (!rehearsals.has(label)) rehearsals.set(label, rehearse(lab, command, role).catch(giveUp));
    return rehearsals.get(label)!;
  };

  // Faults that never strike must not keep it going for ever.
  const mostTurns = pairs.length === 0 ? 0 : 3 * plan.runs + pairs.length;
  let [turn, wanted] = [0, plan.runs];
  const work = async (lab: Lab): Promise<void> => {
    while (wanted > 0 && turn < mostTurns) {
      const [command, fault] = pairs[turn % pairs.length]!;
      const round = firstRound + Math.floor(turn++ / pairs.length);
      const which = { seed, command: command.name, fault: fault.name, round };
      wanted--;
      const rehearsed = await stepsOf(lab, command, fault.role);
      const finding = rehearsed && (await runTrial({ lab, command, fault, choose: chooserOf(which), rehearsed }));
      if (!finding?.struck) wanted++;
      if (!finding) continue;
      const run = { ...which, ...finding };
      report.runs.push(run);
      plan.onRun?.(run);
    }
  };
  await Promise.all(labs.map(work));
  return report;
}
