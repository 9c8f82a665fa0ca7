import { setTimeout as sleep } from 'node:timers/promises';

const PATIENCE_MS = 60_000;

export async function until(what: string, condition: () => boolean | Promise<boolean>): Promise<void> {
  const deadline = Date.now() + PATIENCE_MS;
  for (let pause = 2; !(await condition()); pause = Math.min(pause + 1, 20)) {
    if (Date.now() > deadline) throw new Error(`Waited in vain until ${what}.`);
    await sleep(pause);
  }
}

/** Work that goes on in the background. */
export class Task<T> {
  hasEnded = false;

  constructor(private readonly work: Promise<T>) {
    const end = (): boolean => (this.hasEnded = true);
    work.then(end, end);
  }

  /** Rejects if the work hangs. */
  async result(what: string): Promise<T> {
    let timer: NodeJS.Timeout | undefined;
    const hung = new Promise<never>((_, reject) => {
      timer = setTimeout(() => reject(new Error(`${what} hangs.`)), PATIENCE_MS);
    });
    return Promise.race([this.work, hung]).finally(() => clearTimeout(timer));
  }
}
