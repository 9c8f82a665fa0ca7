import type { AddedCounts, JobReport } from '../../index.js';
import { formatCount } from '../../core/limits.js';
import { percent } from '../text.js';

export const REASON_NAMES: Record<keyof AddedCounts, string> = {
  group: 'group',
  scale: 'scale',
  conflict: 'conflict',
  falsePositive: 'false positive',
  filler: 'filler',
};

export function addedByReason(added: AddedCounts): string {
  return Object.entries(REASON_NAMES)
    .map(([reason, name]) => `${name} ${formatCount(added[reason as keyof AddedCounts])}`)
    .join(', ');
}

export function rowCounts({ source, added }: { source: number; added: number }): string {
  return `${formatCount(source)} real + ${formatCount(added)} added${source > 0 ? ` (${percent(added / source)})` : ''}`;
}

/** The command's whole time, and then that of its main steps. */
export function timing({ seconds }: Pick<JobReport, 'seconds'>): string {
  return `${process.uptime().toFixed(1)} s: ${Object.entries(seconds)
    .map(([step, time]) => `${step} ${time.toFixed(1)}`)
    .join(', ')}`;
}
