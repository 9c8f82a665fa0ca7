import { tampered } from '../../errors.js';
import { fromHex } from '../../fds/column-set.js';
import { Profile } from '../../fds/profile.js';
import { type Manifest, manifestSchema } from './manifest-schema.js';
import type { MasterKey } from './master-key.js';
import { seal, type SealedManifest, unseal } from './sealing.js';

export interface OpenedManifest {
  manifest: Manifest;
  dataKey: Buffer;
}

export function sealManifest({ manifest, dataKey }: OpenedManifest, key: MasterKey): SealedManifest {
  return seal({ content: manifest, dataKey }, manifest, manifest.target, key);
}

/** `label` names the table in errors. */
export function openManifest(
  sealed: SealedManifest,
  table: { schema: string; name: string },
  key: MasterKey,
  label: string,
): OpenedManifest {
  const { content, dataKey } = unseal(sealed, table, key, label);
  const manifest = manifestSchema.parse(content);
  const { schema, name } = manifest.target;
  if (schema === table.schema && name === table.name) return { manifest, dataKey };
  const problem = `The manifest of ${label} was written for ${schema}.${name}.`;
  throw tampered(problem, 'If you renamed the table or its schema, rename it back.');
}

export function profiledNames({ columns, profiled }: { columns: { name: string }[]; profiled: number[] }): string[] {
  return profiled.map((index) => columns[index]!.name);
}

export function storedRowCount({ manifest }: OpenedManifest): number {
  return manifest.rows.source + manifest.rows.added;
}

/** The source's profile when it was encrypted, which the manifest vouches for. */
export function storedProfile({ profiled, witnessSets, maxLhs }: Manifest): Profile {
  return new Profile(profiled.length, witnessSets.map(fromHex), maxLhs);
}

/** Whether only witness pairs are added, which a delta can revise. */
export function keepsNoGroups({ settings, maxLhs }: Pick<Manifest, 'settings' | 'maxLhs'>): boolean {
  return settings.split === 'all' || maxLhs !== undefined;
}

type Ordered = Pick<Manifest, 'generation' | 'createdAt'>;

/** Of two manifests of one table. Only those from before format 4 have nothing but their clocks to go by. */
export function precedes(a: Ordered, b: Ordered): boolean {
  const [first, second] = [a.generation ?? 0, b.generation ?? 0];
  return first + second === 0 ? a.createdAt < b.createdAt : first < second;
}

/** The run that drew the data key. Manifests that have it in common share their rows. */
export const baseRunOf = ({ baseRunId, runId }: Pick<Manifest, 'baseRunId' | 'runId'>): string => baseRunId ?? runId;
