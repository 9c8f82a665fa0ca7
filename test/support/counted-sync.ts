import { expect } from 'vitest';
import { sync, type SyncOptions, verify } from '../../src/index.js';

/** A sync, with the number of source rows that it read. */
export async function countedSync(options: SyncOptions) {
  let read = 0;
  const result = await sync({
    ...options,
    onProgress(event) {
      if (event.type === 'step' && event.step === 'read') read = Math.max(read, event.done);
    },
  });
  return { ...result, read };
}

/** `verify` reads every row on both sides, and owes nothing to stamps. */
export async function expectCurrent(options: SyncOptions, label?: string) {
  expect(await verify(options), label).toMatchObject({ ok: true, problems: [], checks: { source: 'passed' } });
}
