import type { DecryptResult } from '../../index.js';
import { counted } from '../text.js';
import { timing } from './counts.js';

export function decryptReport(result: DecryptResult): string[] {
  const { rows, target, restored } = result;
  return [
    `Restored ${counted(rows.source, 'row')} of ${target} ${restored === target ? 'in place' : `to ${restored}`}, leaving out ${counted(rows.added, 'added row')}.`,
    `  Time  ${timing(result)}`,
  ];
}
