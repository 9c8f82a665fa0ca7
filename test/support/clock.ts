import { vi } from 'vitest';

/** Does `work` as an agent whose clock is ahead by so many days, or behind. */
export async function daysLater<T>(days: number, work: () => Promise<T>) {
  vi.useFakeTimers({ toFake: ['Date'], now: Date.now() + days * 86_400_000, shouldAdvanceTime: true });
  try {
    return await work();
  } finally {
    vi.useRealTimers();
  }
}
