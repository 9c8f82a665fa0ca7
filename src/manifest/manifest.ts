import { deriveKey } from '../cipher/run-keys.js';
import { F2Error, refused, tampered } from '../errors.js';
import { fromHex } from '../profile/column-set.js';
import { Profile } from '../profile/profile.js';
import { closeEnvelope, openEnvelope } from './envelope.js';
import { type Manifest, manifestSchema } from './manifest-schema.js';
import type { MasterKey } from './master-key.js';

export const FORMAT = 1;
/** The body is padded to a multiple of this, so that its length says little. */
const BODY_GRANULE = 4096;

/** A manifest as the provider holds it. Until it is opened, none of it is trusted. */
export interface SealedManifest {
  format: number;
  runId: string;
  keyId: Buffer;
  wrappedKey: Buffer;
  body: Buffer;
}

export interface OpenedManifest {
  manifest: Manifest;
  dataKey: Buffer;
}

const contextOf = (runId: string): string => `f2-pg manifest ${FORMAT} ${runId}`;

export function sealManifest({ manifest, dataKey }: OpenedManifest, key: MasterKey): SealedManifest {
  const text = JSON.stringify(manifest);
  const padded = Buffer.alloc(BODY_GRANULE * Math.ceil(Buffer.byteLength(text) / BODY_GRANULE), ' ');
  padded.write(text);
  const body = closeEnvelope(deriveKey(dataKey, 'manifest'), padded, contextOf(manifest.runId));
  return { format: FORMAT, runId: manifest.runId, keyId: key.id, wrappedKey: key.wrap(dataKey), body };
}

/** `table` names the manifest in errors. */
export function openManifest(sealed: SealedManifest, key: MasterKey, table: string): OpenedManifest {
  const dataKey = key.unwrap(sealed.wrappedKey);
  const text = dataKey && openEnvelope(deriveKey(dataKey, 'manifest'), sealed.body, contextOf(sealed.runId));
  if (sealed.format > FORMAT && !text) {
    const problem = `${table} is stored in format ${sealed.format}, and this release reads up to format ${FORMAT}.`;
    throw refused('FORMAT_TOO_NEW', problem, 'Upgrade f2-pg.');
  }
  // Damage to the id leaves a key that unwraps, and damage to the wrapped key leaves an id that matches.
  const idMatches = key.id.equals(sealed.keyId);
  if (!dataKey && !idMatches) {
    const ids = `${sealed.keyId.subarray(0, key.id.length).toString('hex')}, but the key given is ${key.id.toString('hex')}`;
    const remedy =
      "Give the key that encrypted it, or the one that it was rotated to. A key file's first line has its id.";
    throw new F2Error('key', 'KEY_WRONG', `${table} is encrypted under the key ${ids}.`, remedy);
  }
  if (!dataKey || !text || !idMatches || sealed.format !== FORMAT) {
    throw tampered(`The key is right, but the manifest of ${table} was changed.`);
  }
  return { manifest: manifestSchema.parse(JSON.parse(text.toString())), dataKey };
}

export function profiledNames({ columns, profiled }: { columns: { name: string }[]; profiled: number[] }): string[] {
  return profiled.map((index) => columns[index]!.name);
}

export function storedRowCount({ manifest }: OpenedManifest): number {
  return manifest.rows.source + manifest.rows.added;
}

/** The source's profile when it was encrypted, which the manifest vouches for. */
export function storedProfile({ profiled, witnessSets }: Manifest): Profile {
  return new Profile(profiled.length, witnessSets.map(fromHex));
}
