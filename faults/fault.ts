import type { Agent, Call, Outcome } from './agent.js';
import type { Access, Command } from './commands/command.js';
import type { Dump } from './dump.js';
import type { Lab } from './lab.js';
import type { Connection, Step, Tap } from './tap.js';
import type { Task } from './wait.js';

/** A seeded choice. The same question always gets the same answer within a run. */
export type Choose = <T>(question: string, answers: readonly T[]) => T;

/** A command that is held at its point. */
export interface Scene {
  lab: Lab;
  command: Command;
  agent: Agent;
  running: Task<Outcome>;
  tap: Tap;
  connection: Connection;
  choose: Choose;
  /** The command's steps when nothing disturbs it. */
  rehearsed: Step[];
  /** The same call, through another tap. */
  callThrough: (tap: Tap) => Call;
}

export interface Effect {
  /** The fault had no effect, as a full disk has none on a session that writes no more. */
  missed?: boolean;
  /** A dump that exited 0. */
  dump?: Dump;
  /** A reload has committed. */
  reloaded?: boolean;
  second?: Outcome;
}

/** Runs once the command is let go. */
export type Aftermath = () => Promise<Effect>;

export interface Fault {
  name: string;
  /** The command needs an agent that may die. */
  kills?: boolean;
  role?: string;
  lockTimeout?: Access['lockTimeout'];
  suits?(command: Command): boolean;
  /** The steps at which it can strike. The default is all. */
  points?(steps: Step[], command: Command): Step[];
  /** Those that get half of its runs. The default is the ones that write, lock or commit. */
  favourites?(points: Step[]): Step[];
  strike(scene: Scene): Promise<Aftermath>;
}
