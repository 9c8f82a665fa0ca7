import type { DiscoverResult, Normalization } from '../../index.js';
import { counted, fdText, indent, setText } from '../text.js';

function normalizationLines({ bcnfViolations, relations, ddl }: Normalization): string[] {
  return [
    '',
    bcnfViolations.length === 0 ? 'No FD breaks BCNF.' : `BCNF is broken by ${counted(bcnfViolations.length, 'FD')}:`,
    ...indent(bcnfViolations.map(fdText)),
    '',
    `-- A lossless 3NF decomposition that keeps every FD, in ${counted(relations.length, 'table')}:`,
    ddl,
  ];
}

export function discoverReport({ table, rows, fds, keys, normalization }: DiscoverResult): string[] {
  return [
    `${table} has ${counted(rows, 'row')}, ${counted(fds.length, 'minimal FD')} and ${counted(keys.length, 'minimal key')}.`,
    ...(fds.length > 0 ? ['FDs:', ...indent(fds.map(fdText))] : []),
    ...(keys.length > 0 ? ['Keys:', ...indent(keys.map(setText))] : []),
    ...(normalization ? normalizationLines(normalization) : []),
  ];
}
