// Faults in which another client does its ordinary work at the wrong moment.
import pg from 'pg';
import { codeOf } from '../src/core/errors.js';
import { takeDump } from './dump.js';
import type { Aftermath, Effect, Fault, Scene } from './fault.js';
import { insertions, READER, TRUNCATE } from './shop.js';
import { type Step, Tap } from './tap.js';
import { Task, until } from './wait.js';

interface Intruder {
  work(tap: Tap): Promise<Effect>;
  pausesAt: (step: Step) => boolean;
  /** Whether it may go on once the command waits for it. */
  yields?(): boolean;
}

/** The intruder goes as far as its pause, then the command as far as it can, and then both to their ends. */
async function overlap({ lab, tap, running }: Scene, intruder: Intruder): Promise<Aftermath> {
  const own = await Tap.open(lab.sites);
  let resume: ((value?: unknown) => void) | undefined;
  let mayPause = true;
  own.holdAt(
    (step) => mayPause && intruder.pausesAt(step),
    () => new Promise((resolve) => (resume = resolve)),
  );
  const intruding = new Task(intruder.work(own).finally(() => own.close()));
  await until('the intruder pauses', () => resume !== undefined || intruding.hasEnded || own.isWaiting());
  return async () => {
    try {
      await until(
        'the command ends or waits',
        async () => running.hasEnded || intruding.hasEnded || ((intruder.yields?.() ?? true) && tap.isWaiting()),
      );
      mayPause = false;
      resume?.();
      return await intruding.result('The intruder');
    } finally {
      own.close();
    }
  };
}

/** It pauses with its snapshot alone, or with its locks too. */
const dump: Fault = {
  name: 'dump',
  strike(scene) {
    const pause = scene.choose('pause', [/^LOCK TABLE/, /^LOCK TABLE/, /^COPY/]);
    return overlap(scene, {
      work: async (tap) => ({ dump: await takeDump(scene.lab, tap.url(scene.command.writes)) }),
      pausesAt: ({ sql }) => pause.test(sql),
    });
  },
};

async function reloadSource(url: string, mayBeRefused: boolean): Promise<Effect> {
  const client = new pg.Client(url);
  await client.connect();
  try {
    for (const statement of ['BEGIN', TRUNCATE, insertions('reloaded'), 'COMMIT']) await client.query(statement);
    return { reloaded: true };
  } catch (error) {
    const isDeadlock = codeOf(error) === '40P01';
    if (isDeadlock || (mayBeRefused && error instanceof pg.DatabaseError)) return {};
    throw error;
  } finally {
    await client.end();
  }
}

function reloading(outlasts: boolean): Omit<Fault, 'name'> {
  return {
    lockTimeout: outlasts ? 0.1 : 1,
    suits: ({ source }) => source !== undefined,
    // Once the command has its locks, a reload only queues.
    favourites: (points) => points.slice(0, points.findIndex(({ sql }) => sql.includes('"shop"."')) + 1),
    strike: (scene) =>
      overlap(scene, {
        // A table that is encrypted in place refuses it.
        work: (tap) => reloadSource(tap.url('source'), scene.command.source === 'replaces'),
        pausesAt: ({ sql }) => sql === 'COMMIT',
        // A command may wait for each table in turn.
        yields: () => !outlasts || scene.tap.countErrors('55P03') >= scene.choose('timeouts', [1, 2, 2]),
      }),
  };
}

const secondRun: Fault = {
  name: 'second-run',
  strike(scene) {
    const { side, index } = scene.choose('pause', scene.rehearsed);
    return overlap(scene, {
      work: async (tap) => ({ second: await scene.agent.perform(scene.callThrough(tap)) }),
      pausesAt: (step) => step.side === side && step.index === index,
    });
  },
};

export const INTRUDERS: Fault[] = [
  dump,
  { ...reloading(false), name: 'reload' },
  { ...reloading(true), name: 'long-reload' },
  { ...reloading(false), name: 'reload-column-grants', role: READER, suits: ({ source }) => source === 'reads' },
  secondRun,
];
