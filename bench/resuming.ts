// What a run sends after one that was cut off.
import { setTimeout as sleep } from 'node:timers/promises';
import { formatCount } from '../src/core/limits.js';
import { encrypt, F2Error } from '../src/index.js';
import { execute } from './baselines.js';
import { startMeter } from './meter.js';
import { printTable } from './print.js';
import { CASES, loadSubject, type Rig } from './tables.js';

const CUT_AT = 0.8;

export async function benchResuming(rig: Rig): Promise<void> {
  const { owner, provider, keyFile } = rig;
  const { rows, change } = CASES.orders!;
  const subject = await loadSubject(rig, 'orders', Math.ceil(rig.scale * rows));
  const bytesSent = async (mostSent?: number): Promise<number> => {
    const meter = await startMeter(provider, mostSent);
    await encrypt({ table: 'orders', source: owner, target: meter.url, keyFile, split: 'all' }).finally(meter.close);
    return meter.traffic.sent;
  };
  const clear = (): Promise<void> => execute(provider, 'DROP SCHEMA f2_encrypted CASCADE');

  const whole = await bytesSent();
  await clear();
  const failure = await bytesSent(CUT_AT * whole).catch((error: unknown) => error);
  if (!(failure instanceof F2Error && failure.transient))
    throw new Error('The run was not cut off.', { cause: failure });
  await execute(owner, `UPDATE orders SET ${change!}`);
  // The provider frees the run's locks once it has noticed the hang-up.
  await sleep(1000);
  printTable(
    `${formatCount(subject.rows)} orders, cut off at ${100 * CUT_AT}%, and then 1% updated`,
    ['the second run sends'],
    [[`${((100 * (await bytesSent())) / whole).toFixed(0)}%`]],
  );
  await execute(owner, 'DROP TABLE orders');
  await clear();
}
