// The ledger pins each store's latest root, so that no earlier one can pass for it.
import { sql } from 'kysely';
import { hashOfRoot, type Root } from '../../core/format/manifest/root.js';
import { packSealed, type SealedManifest, unpackSealed } from '../../core/format/manifest/sealing.js';
import type { Session } from '../postgres/session.js';
import { ledgerVersion, migrate } from './migrate.js';
import { ledgerTables } from './tables.js';

const FIRST_WITH_PINS = 5;

export interface Pin {
  address: string;
  storeId: string;
  counter: number;
  version: number;
  hash: string;
  /** Absent once its key has been rotated away. */
  sealed?: SealedManifest;
}

/** At every address, since one provider can be reached by several. */
export async function readPins(session: Session, schema: string, keyId: Buffer): Promise<Pin[]> {
  if ((await ledgerVersion(session)) < FIRST_WITH_PINS) return [];
  const query = ledgerTables
    .selectFrom('_roots')
    .select(['target_address as address', 'store_id as storeId', 'counter', 'version', 'hash', 'sealed'])
    .where('target_schema', '=', schema)
    .where('key_id', '=', keyId);
  const rows = await session.query(query);
  return rows.map(({ sealed, ...pin }) => ({ ...pin, sealed: sealed ? unpackSealed(sealed) : undefined }));
}

/** A root that the provider has committed. */
export interface CommittedRoot {
  address: string;
  schema: string;
  root: Root;
  sealed: SealedManifest;
  /** The runs that made its version. */
  runIds: string[];
  /** The id of the key that the store was under until now, if that was another. */
  retiredKeyId?: Buffer;
}

async function saveVersions(session: Session, { root, runIds }: CommittedRoot): Promise<void> {
  const { storeId, formerIds = [], earlier } = root;
  const kept = [...earlier, root].map(({ version, at }) => ({
    store_id: storeId,
    version,
    committed_at: at,
    run_ids: version === root.version ? runIds : [],
  }));
  await session.query(
    ledgerTables
      .insertInto('_versions')
      .columns(['store_id', 'version', 'committed_at', 'run_ids'])
      .expression(
        sql`SELECT store_id, version, committed_at, run_ids FROM json_populate_recordset(NULL::f2._versions, ${JSON.stringify(kept)})`,
      )
      .onConflict((conflict) => conflict.doNothing()),
  );
  await session.query(
    ledgerTables
      .deleteFrom('_versions')
      .where('store_id', 'in', [storeId, ...formerIds])
      .where('version', '<', kept[0]!.version),
  );
}

/** Two agents may get here in either order, so a pin of the same store only ever rises. */
export async function savePin(session: Session, committed: CommittedRoot): Promise<void> {
  const { address, schema, root, sealed, retiredKeyId } = committed;
  const latest = { store_id: root.storeId, counter: root.counter, version: root.version, hash: hashOfRoot(sealed) };
  const pinUnder = async (keyId: Buffer, copy: Buffer | null): Promise<boolean> => {
    const pin = { ...latest, sealed: copy };
    const upsert = ledgerTables
      .insertInto('_roots')
      .values({ target_address: address, target_schema: schema, key_id: keyId, ...pin })
      .onConflict((conflict) =>
        conflict
          .columns(['target_address', 'target_schema', 'key_id'])
          .doUpdateSet(pin)
          .where((eb) => eb.or([eb('_roots.store_id', '<>', root.storeId), eb('_roots.counter', '<', root.counter)])),
      )
      .returning('counter');
    return (await session.query(upsert)).length > 0;
  };
  await migrate(session);
  if (retiredKeyId) await pinUnder(retiredKeyId, null);
  if (await pinUnder(sealed.keyId, packSealed(sealed))) await saveVersions(session, committed);
}
