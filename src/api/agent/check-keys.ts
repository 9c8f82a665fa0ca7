import { F2Error } from '../../core/errors.js';
import { runJob } from '../../db/job/job.js';
import { loadKey } from '../../db/job/load-key.js';
import { tableChoice } from '../../db/job/table-choice.js';
import { namingOf } from '../../db/provider/target-name.js';
import { StoredSet } from '../../work/read/stored-set.js';
import type { ConfigEntry } from './config/config.js';

/**
 * Why the entry's key cannot be loaded, or does not open what is stored for it. Any other fault, such as a provider that
 * is down or holds nothing yet, is for the entry's runs to meet and report.
 */
export function findKeyFault(entry: ConfigEntry, signal: AbortSignal): Promise<F2Error | undefined> {
  return runJob({ ...entry, ledger: false, signal }, async (job) => {
    try {
      const key = await loadKey(job, entry);
      const set = await StoredSet.open(job, tableChoice(entry), namingOf(entry), key);
      await set.turns()[0]!.open();
      return undefined;
    } catch (error) {
      if (!(error instanceof F2Error)) throw error;
      return error.kind === 'key' ? error : undefined;
    }
  });
}
