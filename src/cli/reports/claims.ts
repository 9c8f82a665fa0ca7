import type { ClaimsCheck } from '../../index.js';
import { counted, fdText, firstFew, indent, setText } from '../text.js';

export function claimLines(claims: ClaimsCheck): string[] {
  const lists = {
    'False FDs': claims.false.map(fdText),
    'Missing FDs': claims.missing.map(fdText),
    'False keys': claims.falseKeys.map(setText),
    'Missing keys': claims.missingKeys.map(setText),
    "Not vouched for, being longer than the table's bound": [
      ...(claims.notVouchedFor?.fds.map(fdText) ?? []),
      ...(claims.notVouchedFor?.keys.map(setText) ?? []),
    ],
    'Names that are no column of the table': claims.unknownColumns.map((name) => JSON.stringify(name)),
    'Faults of the suggested schema': claims.suggestion ?? [],
  };
  return [
    ...(claims.maxLhs === undefined
      ? []
      : [`The check covers only the FDs and keys of at most ${counted(claims.maxLhs, 'column')}.`]),
    ...(claims.suggestion?.length === 0
      ? ['The suggested schema is sound: its keys hold, and its tables join back without loss.']
      : []),
    ...Object.entries(lists).flatMap(([title, lines]) =>
      lines.length > 0 ? [`${title}:`, ...indent(firstFew(lines, 100))] : [],
    ),
  ];
}
