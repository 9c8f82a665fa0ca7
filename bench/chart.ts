import type { Measurement } from './measure.js';

const [LABELS, BARS, ROW] = [230, 400, 26];

/** A bar for each time that was measured in full. */
export function barChart(title: string, measurements: Map<string, Measurement>, plainSeconds: number): string {
  const shown = [...measurements].filter(([, { extrapolated }]) => !extrapolated);
  const longest = Math.max(...shown.map(([, { seconds }]) => seconds));
  const bars = shown.map(([name, { seconds, output }], index) => {
    const [y, width] = [40 + ROW * index, Math.round((BARS * seconds) / longest)];
    return [
      `<text x="${LABELS - 8}" y="${y + 14}" text-anchor="end">${name}</text>`,
      `<rect x="${LABELS}" y="${y}" width="${width}" height="18" fill="${output ? '#2563b8' : '#9aa4b2'}"/>`,
      `<text x="${LABELS + width + 6}" y="${y + 14}">${seconds.toFixed(1)} s (${(seconds / plainSeconds).toFixed(1)}×)</text>`,
    ].join('');
  });
  return `<svg xmlns="http://www.w3.org/2000/svg" width="${LABELS + BARS + 120}" height="${50 + ROW * shown.length}" font-family="sans-serif" font-size="13">
<rect width="100%" height="100%" fill="#fff"/><text x="12" y="22" font-weight="bold">${title}</text>
${bars.join('\n')}
</svg>
`;
}
