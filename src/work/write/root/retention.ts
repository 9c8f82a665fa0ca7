// Which earlier versions a store keeps. They are always an unbroken run up to the latest.
import type { Root } from '../../../core/format/manifest/root.js';
import { secondsOf } from '../../../db/job/settings.js';

export type Keep = Root['keep'];

/** For a new store of whole schemas. */
export const DEFAULT_KEEP = '7d';
/** How long the version before a mass deletion is kept, whatever --keep says, unless it says `none`. */
export const RESCUE_DAYS = 7;

export function rescueEnd(now: Date): string {
  return new Date(now.getTime() + RESCUE_DAYS * 86_400_000).toISOString();
}

/** A duration counts from when a version was replaced, so that every moment within it can be read. */
export function retained({ earlier, at, keep }: Pick<Root, 'earlier' | 'at' | 'keep'>, now: Date): Root['earlier'] {
  if (keep === 'none') return [];
  const first = earlier.findIndex(({ keepUntil }, index) => {
    if (keepUntil !== undefined && new Date(keepUntil) > now) return true;
    if (typeof keep !== 'string') return keep !== undefined && earlier.length - index < keep;
    return Date.parse(earlier[index + 1]?.at ?? at) + 1000 * secondsOf(keep)! > now.getTime();
  });
  return first < 0 ? [] : earlier.slice(first);
}

/** Whether the latest version would still be kept if another replaced it now. */
export function keepsLatest(root: Root, keep: Keep, now: Date): boolean {
  return retained({ earlier: [...root.earlier, root], at: now.toISOString(), keep }, now).length > 0;
}
