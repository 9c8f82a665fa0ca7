import { decrypt } from '../../src/index.js';
import type { Db } from './database.js';
import { worldOf } from './world.js';

/** An owner's database made by `script`, a provider's, and a way to restore the schema in a third. */
export async function schemaScene(emptyDatabase: () => Promise<Db>, script: string, given = {}) {
  const world = worldOf(await emptyDatabase(), await emptyDatabase());
  await world.owner.run(script);
  const options = { ...world.common, ledger: false as const, schema: 'public', ...given };
  const restore = async (into?: Db, more = {}) => {
    const copy = into ?? (await emptyDatabase());
    return { copy, ...(await decrypt({ ...options, source: copy.url, restore: true, ...more })) };
  };
  return { ...world, options, restore, on: (table: string) => ({ ...world.on(table), ledger: false as const }) };
}
