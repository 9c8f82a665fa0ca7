import { type ChildProcess, fork } from 'node:child_process';
import path from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { Task } from './wait.js';

/** A function of the library. The options are untyped, since the build may be another release. */
export interface Call {
  job: 'encrypt' | 'sync' | 'run' | 'decrypt' | 'rotateKey' | 'install' | 'query' | 'verify' | 'versions' | 'forget';
  options: Record<string, unknown>;
  /** Use connections that stay open, under this application name, until the era changes. */
  pooling?: { name: string; era: number };
}

export interface Outcome {
  /** Absent if the command would have exited 0. */
  error?: { code: string; message: string };
  result?: {
    mode?: string;
    reason?: string;
    notes?: string[];
    ok?: boolean;
    tables?: { reason?: string }[];
    versions?: { version: number }[];
  };
  /** What was written to the `output` "-". */
  csv?: string;
}

export function required(what: string, outcome: Outcome): Outcome {
  if (outcome.error) throw new Error(`${what} failed with ${outcome.error.code}: ${outcome.error.message}`);
  return outcome;
}

/** The code of a call whose process ended under it. */
export const DIED = 'DIED';

/** A process that holds one build of f2-pg, and serves many calls. */
export class Agent {
  private readonly child: ChildProcess;
  private readonly exited: Promise<void>;
  private readonly pending = new Map<number, (outcome: Outcome) => void>();
  private calls = 0;

  constructor(build: string, env: NodeJS.ProcessEnv) {
    const library = pathToFileURL(path.resolve(build, 'dist/index.js')).href;
    this.child = fork(fileURLToPath(new URL('agent-process.mjs', import.meta.url)), [library], { env, execArgv: [] });
    this.child.on('message', ({ id, outcome }: { id: number; outcome: Outcome }) => this.settle(id, outcome));
    this.exited = new Promise((resolve) => {
      this.child.once('exit', (status, signal) => {
        const error = { code: DIED, message: `The agent ended with ${signal ?? String(status)}.` };
        for (const id of this.pending.keys()) this.settle(id, { error });
        resolve();
      });
    });
  }

  get isFree(): boolean {
    return this.child.connected && this.pending.size === 0;
  }

  start(call: Call): Task<Outcome> {
    const id = this.calls++;
    return new Task(
      new Promise((resolve) => {
        this.pending.set(id, resolve);
        this.child.send({ id, call }, (error) => {
          if (error) this.settle(id, { error: { code: DIED, message: error.message } });
        });
      }),
    );
  }

  perform(call: Call): Promise<Outcome> {
    return this.start(call).result(call.job);
  }

  kill(): Promise<void> {
    this.child.kill('SIGKILL');
    return this.exited;
  }

  private settle(id: number, outcome: Outcome): void {
    this.pending.get(id)?.(outcome);
    this.pending.delete(id);
  }
}
