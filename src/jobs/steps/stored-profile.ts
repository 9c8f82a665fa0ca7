import type { Manifest } from '../../cipher/manifest-schema.js';
import { fromHex } from '../../profile/column-set.js';
import { Profile } from '../../profile/profile.js';

/** The source's profile when it was encrypted, which the manifest vouches for. */
export function storedProfile({ profiled, witnessSets }: Manifest): Profile {
  return new Profile(profiled.length, witnessSets.map(fromHex));
}
