import { setImmediate } from 'node:timers/promises';

const PAUSE_EVERY_MS = 100;

/** To be awaited often in long work. Now and then it lets the event loop turn, and rejects if the signal has fired. */
export function pausesFor(signal?: AbortSignal): () => Promise<void> {
  let pausedAt = performance.now();
  return async () => {
    if (performance.now() - pausedAt < PAUSE_EVERY_MS) return;
    await setImmediate();
    signal?.throwIfAborted();
    pausedAt = performance.now();
  };
}
